"""Tune a source through PyVISA, with a run file. Running it again resumes.

    python visa_rig.py RESOURCE RUN_FILE [TIMEOUT_SECONDS]

To try it without hardware, start scpi_instrument.py and use the resource name that it prints.
"""

import signal
import sys

import pyvisa

from deltasafe import SafeOptimizer, open_run

SAFE_VOLTS = 2.0
OFF = "OUTP OFF"
IDENTITY = "SIMULATED"  # any part of your instrument's reply to *IDN?
OVERLOAD = 9.9e37  # SCPI's code for a reading out of range; 9.91e37 is its "not a number"


def catch_up(rig):
    """Throw away replies that came too late. Otherwise each would be taken as the answer to the next query.

    Replies come in order, so all that comes before the answer to *IDN? is stale.
    """
    usual, rig.timeout = rig.timeout, max(20 * rig.timeout, 10_000)
    try:
        rig.write("*IDN?")
        while IDENTITY not in rig.read():
            pass
    finally:
        rig.timeout = usual


def step(rig, run):
    rig.write(f"SOUR:VOLT {run.ask()!r}")
    try:
        volts = float(rig.query("SOUR:VOLT?"))  # tell the setting that was really made
        power = float(rig.query("MEAS:POW?"))
    except (pyvisa.VisaIOError, ValueError) as error:
        run.tell_failed(error)
        catch_up(rig)
        return
    if abs(power) >= OVERLOAD:
        run.tell_failed("overload")
    else:
        run.tell(volts, power)


def main(resource, path, timeout="5"):
    opt = SafeOptimizer(
        bounds=(0, 10),
        safe_points=[SAFE_VOLTS],
        resolution=0.01,
        lipschitz=1.0,
        noise_bound=0.05,
        threshold=0.5,
        budget=20,
    )
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that a polite kill runs the `finally` too
    manager = pyvisa.ResourceManager()
    with manager.open_resource(resource, read_termination="\n", write_termination="\n") as rig:
        rig.timeout = 1000 * float(timeout)
        leave_at = SAFE_VOLTS
        try:
            catch_up(rig)  # a killed run may have left a reply behind
            with open_run(path, opt) as run:
                try:
                    while not run.done:
                        step(rig, run)
                finally:
                    # After a violation this is the fallback, which is None if the safe point itself was refuted.
                    if run.result().stop_reason == "violation":
                        leave_at = run.result().x
                result = run.result()
            print(result)
            if result.stop_reason in ("converged", "budget"):
                leave_at = result.x
        finally:
            rig.write(OFF if leave_at is None else f"SOUR:VOLT {leave_at!r}")


if __name__ == "__main__":
    main(*sys.argv[1:])
