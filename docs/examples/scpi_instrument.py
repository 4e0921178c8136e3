"""A simulated source and power meter that speaks SCPI on loopback, to try visa_rig.py against."""

import math
import random
import socketserver
import time
from contextlib import suppress


class Instrument(socketserver.TCPServer):
    settling = 0.05  # seconds that the output takes to ramp to a new setting

    def __init__(self):
        super().__init__(("127.0.0.1", 0), Connection)
        self.resource = f"TCPIP::127.0.0.1::{self.server_address[1]}::SOCKET"
        self.volts, self.output, self.noise = 2.0, True, random.Random(0)
        self.ramp_from, self.ramp_ends = self.volts, 0.0

    @staticmethod
    def true_power(volts):
        return 3 * math.exp(-(((volts - 5) / 3) ** 2))

    def time_to_settle(self):
        return max(0.0, self.ramp_ends - time.monotonic())

    def real_volts(self):
        return self.volts + (self.ramp_from - self.volts) * self.time_to_settle() / self.settling

    def answer(self, command):
        if command.startswith("SOUR:VOLT "):
            self.ramp_from, self.ramp_ends = self.real_volts(), time.monotonic() + self.settling
            self.volts = float(command.split()[1])
        elif command == "OUTP OFF":
            self.output = False
        elif command == "OUTP?":
            return f"{self.output:d}"
        elif command == "SOUR:VOLT?":  # as on most sources, the setting, however far the output has got
            return f"{self.volts:+.6E}"
        elif command == "MEAS:POW?":
            return f"{self.output * self.true_power(self.real_volts()) + self.noise.uniform(-0.04, 0.04):+.6E}"
        elif command == "*OPC?":
            time.sleep(self.time_to_settle())
            return "1"
        elif command == "*IDN?":
            return "SIMULATED,SOURCE,0,1.0"
        return None


class Connection(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(ConnectionError):
            for line in self.rfile:
                if (reply := self.server.answer(line.decode().strip())) is not None:
                    self.wfile.write(f"{reply}\n".encode())


if __name__ == "__main__":
    with Instrument() as instrument, suppress(KeyboardInterrupt):
        print(instrument.resource, flush=True)
        instrument.serve_forever()
