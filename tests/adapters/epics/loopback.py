"""Import this before anything of EPICS. It refuses to go on outside `isolated`, and keeps EPICS on loopback.

EPICS broadcasts by default, and its variables do not confine every socket, so the variables alone would not do.
"""

import os
import subprocess

if not os.environ.get("DELTASAFE_ISOLATED"):
    raise RuntimeError("EPICS may be started only through tests/adapters/epics/isolated.")
links = subprocess.run(["ip", "-oneline", "link", "show", "up"], capture_output=True, text=True, check=True).stdout
if [line.split()[1] for line in links.splitlines()] != ["lo:"]:
    raise RuntimeError("EPICS may be started only in a network that has nothing but loopback.")

# Two servers on one port would take each other's requests, so each of pytest's workers has ports of its own.
port = 25064 + 2 * int(os.environ.get("PYTEST_XDIST_WORKER", "gw0").removeprefix("gw"))
os.environ.update(
    OPHYD_CONTROL_LAYER="pyepics",
    EPICS_CA_AUTO_ADDR_LIST="NO",
    EPICS_CA_ADDR_LIST="127.0.0.1",
    EPICS_CAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_CAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_CAS_BEACON_ADDR_LIST="127.0.0.1",
    EPICS_CA_SERVER_PORT=str(port),
    EPICS_CAS_SERVER_PORT=str(port),
    EPICS_CA_REPEATER_PORT=str(port + 1),
    EPICS_CAS_BEACON_PORT=str(port + 1),
    # In case anything loads pvAccess, which has variables of its own.
    EPICS_PVA_AUTO_ADDR_LIST="NO",
    EPICS_PVA_ADDR_LIST="127.0.0.1",
    EPICS_PVAS_INTF_ADDR_LIST="127.0.0.1",
    EPICS_PVAS_AUTO_BEACON_ADDR_LIST="NO",
    EPICS_PVAS_BEACON_ADDR_LIST="127.0.0.1",
)
