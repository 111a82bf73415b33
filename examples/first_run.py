"""Run the link on the emulated radio, then decode its recording again with a linear canceller alone."""

import testbed

live = testbed.run({"modulation": "16qam", "far_snr_db": 28}, seconds=0.1)
print(f"{live.frames_ok} of {live.frames_sent} frames, {live.cancellation_db:.1f} dB; see {live.folder}/report.html")

again = testbed.receive(live.folder, settings={"canceller": "linear"})
print(f"linear alone: {again.frames_ok} frames, {again.cancellation_db:.1f} dB")
