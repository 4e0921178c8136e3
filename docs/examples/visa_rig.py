"""Tune a source through PyVISA, with a run file. Running it again resumes.

    python visa_rig.py RESOURCE RUN_FILE [TIMEOUT_SECONDS]

To try it without hardware, start scpi_instrument.py and use the resource name that it prints.
"""

import signal
import sys
import time

import pyvisa

from deltasafe import SafeOptimizer, open_run

SAFE_VOLTS = 2.0
TOLERANCE = 0.005  # volts: how far from its setting the source may land
SETTLE = 0.0  # seconds to wait after *OPC?, which on many sources answers before the output has settled
IDENTITY = "SIMULATED"  # any part of your instrument's reply to *IDN?
OVERLOAD = 9.9e37  # SCPI's code for a reading out of range; 9.91e37 is its "not a number"
STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK") if hasattr(signal, name)]


def number(rig, query):
    value = float(rig.query(query))
    if not abs(value) < OVERLOAD:  # NAN fails this too
        raise ValueError(f"{query} gave {value}")
    return value


def move(rig, volts):
    """Set the source, wait until it has settled, and return the setting that was really made."""
    rig.write(f"SOUR:VOLT {volts!r}")
    number(rig, "*OPC?")
    time.sleep(SETTLE)
    made = number(rig, "SOUR:VOLT?")
    if abs(made - volts) > TOLERANCE:
        raise ValueError(f"The source was set to {volts} V, but reads {made} V")
    return made


def catch_up(rig):
    """Throw away replies that came too late. Otherwise each would be taken as the answer to the next query.

    Replies come in order, so all that comes before the answer to *IDN? is stale.
    """
    usual, rig.timeout = rig.timeout, 10 * rig.timeout
    try:
        rig.write("*IDN?")
        while IDENTITY not in rig.read():
            pass
    finally:
        rig.timeout = usual


def connect(resource, timeout):
    manager = pyvisa.ResourceManager()
    return manager.open_resource(resource, read_termination="\n", write_termination="\n", timeout=1000 * timeout)


def step(rig, run):
    x = run.ask()
    try:
        volts = move(rig, x)
        power = number(rig, "MEAS:POW?")
    except (pyvisa.VisaIOError, ValueError) as error:
        run.tell_failed(error)
        catch_up(rig)
    else:
        run.tell(volts, power)


def leave(rig, volts):
    """Leave the source at `volts`, or off for None, and have it confirm that."""
    catch_up(rig)
    if volts is not None:
        move(rig, volts)
        return
    rig.write("OUTP OFF")
    if number(rig, "OUTP?"):
        raise ValueError("The output is still on")


def stop(*_):
    for name in STOPS:
        signal.signal(name, signal.SIG_IGN)  # a second one must not cut the way back short
    raise KeyboardInterrupt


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
    for name in STOPS:
        if signal.getsignal(name) != signal.SIG_IGN:  # as under nohup
            signal.signal(name, stop)
    with open_run(path, opt) as run:
        try:
            with connect(resource, float(timeout)) as rig:
                catch_up(rig)  # a killed run may have left a reply behind
                while not run.done:
                    step(rig, run)
        finally:
            result = run.result()
            # After a violation x is the fallback, which is None if the safe point itself was refuted.
            volts = result.x if result.stop_reason in ("converged", "budget", "violation") else SAFE_VOLTS
            try:
                with connect(resource, float(timeout)) as rig:  # anew, because the link may be what failed
                    leave(rig, volts)
            except Exception as error:
                raise SystemExit(f"CHECK THE RIG: it did not confirm where it was left. {error}") from error
    print(result)


if __name__ == "__main__":
    main(*sys.argv[1:])
