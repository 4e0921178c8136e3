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
DECIMALS = 2  # of a setting
TOLERANCE = 0.005  # how far from its setting the source may land; at least half of the last decimal
SETTLE = 0.0  # seconds to wait after *OPC?, which on many sources answers before the output has settled
IDENTITY = "SIMULATED"  # any part of your instrument's reply to *IDN?
OVERLOAD = 9.9e37  # SCPI's code for a reading out of range; 9.91e37 is its "not a number"


def number(rig, query):
    value = float(rig.query(query))
    if not abs(value) < OVERLOAD:  # NAN fails this too
        raise ValueError(f"{query} gave {value}")
    return value


def settled_volts(rig):
    number(rig, "*OPC?")
    time.sleep(SETTLE)
    return number(rig, "SOUR:VOLT?")


def follow(rig, stops):
    """Go from stop to stop, and return the setting that was really made at the last."""
    for stop in stops:
        rig.write(f"SOUR:VOLT {stop!r}")
        if abs((volts := settled_volts(rig)) - stop) > TOLERANCE:
            raise ValueError(f"The source was set to {stop} V, but reads {volts} V")
    return volts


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
    run.ask()  # so that there is an ask to fail, if the source does not even say where it is
    try:
        # With the output off, the meter reads nothing, and that would refute the safe point.
        if not number(rig, "OUTP?"):
            raise SystemExit("The output is off. Find out why, switch it on at the safe point, and run this again.")
        here = round(settled_volts(rig), DECIMALS)
        run.ask(start=here)
        volts = follow(rig, run.route(start=here))
        power = number(rig, "MEAS:POW?")
        if not number(rig, "OUTP?"):
            raise ValueError("The output went off")
    except (pyvisa.VisaIOError, ValueError) as error:
        run.tell_failed(error)
        catch_up(rig)
    else:
        run.tell(volts, power)


def leave(rig, run):
    """Go to the recommendation if the search has finished well, and otherwise back to the safe point."""
    result = run.result()
    if result.stop_reason == "violation" and result.x is None:  # the safe point itself is refuted
        rig.write("OUTP OFF")
        if number(rig, "OUTP?"):
            raise ValueError("The output is still on")
        return
    here = round(settled_volts(rig), DECIMALS)
    if result.stop_reason == "violation":
        follow(rig, run.retreat(start=here))
        print("Nothing is certified after the alarm, so the source retreated the way that it came.", file=sys.stderr)
    else:
        end = result.x if result.stop_reason in ("converged", "budget", "goal") else SAFE_VOLTS
        follow(rig, run.route(start=here, end=end))


def on_stop(handler):
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:  # as under nohup
            signal.signal(getattr(signal, name), handler)


def interrupt(*_):
    on_stop(signal.SIG_IGN)  # a closing terminal sends two
    raise KeyboardInterrupt


def main(resource, path, timeout="5"):
    opt = SafeOptimizer(
        bounds=(0, 10),
        safe_points=[SAFE_VOLTS],
        resolution=10**-DECIMALS,
        tolerance=TOLERANCE,
        sweeps=True,
        lipschitz=1.0,
        noise_bound=0.05,
        threshold=0.5,
        budget=20,
    )
    on_stop(interrupt)
    run = open_run(path, opt)
    try:
        with run, connect(resource, float(timeout)) as rig:
            catch_up(rig)  # a killed run may have left a reply behind
            while not run.done:
                step(rig, run)
    finally:
        on_stop(signal.SIG_IGN)  # nothing may cut the way back short
        try:
            with connect(resource, float(timeout)) as rig:  # anew, because the link may be what failed
                catch_up(rig)
                leave(rig, run)
        except Exception as error:
            raise SystemExit(f"CHECK THE RIG: it is not confirmed to be at a safe setting. {error}") from error
    print(run.result())


if __name__ == "__main__":
    main(*sys.argv[1:])
