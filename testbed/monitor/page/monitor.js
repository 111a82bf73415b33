// Follows the server's events, and writes the page's words. Text from the server is only ever set as text.

import { drawPanels, element, figure } from "./panels.js";
import { prefixed } from "./plot.js";

const RETRY_MS = 500;
const SILENCE_MS = 5000; // The server sends twice a second, even when it has nothing new.
const SYMBOL_BATCHES = 5;

const byId = (id) => document.getElementById(id);
const emptyStream = () => ({ about: {}, status: { state: "waiting" }, picture: null, updates: [], points: [], symbols: [] });

let stream = emptyStream();
let isDrawDue = false;

/** Each connection begins with all that the server has. So a page that is left open shows the next command too. */
function connect() {
  const source = new EventSource("events");
  let isFirst = true;
  let watchdog = setTimeout(drop, SILENCE_MS);

  function drop() {
    clearTimeout(watchdog);
    source.close();
    if (!["ended", "failed"].includes(stream.status.state)) stream.status = { state: "gone" };
    requestDraw();
    setTimeout(connect, RETRY_MS);
  }

  source.onerror = drop;
  source.onmessage = (event) => {
    clearTimeout(watchdog);
    watchdog = setTimeout(drop, SILENCE_MS);
    if (isFirst) stream = emptyStream();
    isFirst = false;
    take(JSON.parse(event.data));
    requestDraw();
  };
}

function take({ about, status, picture, history }) {
  Object.assign(stream, { about, status });
  stream.updates = [...stream.updates, ...history].slice(-about.max_updates);
  stream.points = stream.updates.flatMap((update) => update.points);
  if (picture) {
    stream.picture = picture;
    stream.symbols = [...stream.symbols, picture.symbols].slice(-SYMBOL_BATCHES);
  }
}

function requestDraw() {
  if (isDrawDue) return;
  isDrawDue = true;
  requestAnimationFrame(() => {
    isDrawDue = false;
    const figures = stream.status.total ?? stream.points.at(-1) ?? {};
    writeHeader(stream);
    writeHeadline(stream, figures);
    drawPanels(stream, figures);
  });
}

/** A screen reader speaks the status whenever it is written, and writing ends a selection. */
function write(id, text) {
  if (byId(id).textContent !== text) byId(id).textContent = text;
}

function writeHeader({ about, status }) {
  const words = {
    waiting: "Waiting for the stream",
    live: "Live",
    stalled: `Stalled: nothing for ${status.quiet_s} s`,
    ended: "The stream has ended",
    failed: `Stopped: ${status.reason}`,
    gone: "Stopped: the server does not answer",
  };
  const facts = [
    about.scheme && `${about.scheme}, node ${about.node}`,
    about.sample_rate_hz && `${prefixed(about.sample_rate_hz)}S/s`,
    about.description,
  ];
  Object.assign(document.body.dataset, { state: status.state, kind: about.kind ?? "link" });
  write("status", words[status.state]);
  write("title", about.title ?? "fd-testbed monitor");
  write("about", facts.filter(Boolean).join(" · "));
  for (const id of ["title", "about"]) byId(id).title = byId(id).textContent;
  document.title = `${byId("title").textContent} (${status.state})`;
}

function remark(about, figures) {
  if (figures.residual_dbfs == null) return "";
  if (about.kind === "tuning") {
    if (figures.clipped) return "The receiver is clipping: lower a gain";
    return figures.heard ? "" : "The test signal is not heard";
  }
  if (figures.si_dbfs == null) return "No own transmission was found, so only DC is taken out";
  return figures.evm_db == null ? "No frames: any far signal counts as residual" : "";
}

function writeHeadline({ about, status }, figures) {
  const { residual_dbfs: residual } = figures;
  const floor = about.noise_dbfs;
  const levels =
    about.kind === "tuning"
      ? [["Lowest so far", figures.lowest_dbfs, "dBFS"], ["Over the lowest", residual - figures.lowest_dbfs, "dB"]]
      : [["SI before", figures.si_dbfs, "dBFS"], ["After", residual, "dBFS"], ["Noise floor", floor, "dBFS"]];
  const stage = about.kind === "tuning" ? "after analog cancellation" : status.total ? "over the whole stream" : "";
  write("headline-label", `Residual self-interference ${stage}`.trim());
  write("residual", figure(residual == null ? null : residual - (floor ?? 0)));
  byId("residual").style.setProperty("--characters", Math.max(byId("residual").textContent.length, 4));
  write("residual-unit", residual == null ? "" : floor == null ? "dBFS" : "dB over the noise floor");
  write("remark", remark(about, figures));
  const known = levels.filter(([, value]) => Number.isFinite(value));
  byId("levels").replaceChildren(
    ...known.map(([label, value, unit]) => element("div", element("dt", label), element("dd", figure(value, unit)))),
  );
}

byId("enlarge").onclick = () => {
  byId("enlarge").setAttribute("aria-pressed", document.body.classList.toggle("enlarged"));
  requestDraw();
};
addEventListener("resize", requestDraw);
connect();
