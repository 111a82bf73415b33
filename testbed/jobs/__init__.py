"""What the commands on files and radios do, as functions. The experiment, calibration and sweeps have their own."""
