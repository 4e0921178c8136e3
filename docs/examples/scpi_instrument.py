"""A simulated source and power meter that speaks SCPI on loopback, to try visa_rig.py against."""

import math
import random
import socketserver
from contextlib import suppress


class Instrument(socketserver.TCPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), Connection)
        self.resource = f"TCPIP::127.0.0.1::{self.server_address[1]}::SOCKET"
        self.volts, self.output, self.noise = 2.0, True, random.Random(0)

    @staticmethod
    def true_power(volts):
        return 3 * math.exp(-(((volts - 5) / 3) ** 2))

    def answer(self, command):
        if command.startswith("SOUR:VOLT "):
            self.volts = float(command.split()[1])
        elif command == "OUTP OFF":
            self.output = False
        elif command == "SOUR:VOLT?":
            return f"{self.volts:+.6E}"
        elif command == "MEAS:POW?":
            return f"{self.true_power(self.volts) + self.noise.uniform(-0.04, 0.04):+.6E}"
        elif command == "*IDN?":
            return "SIMULATED,SOURCE,0,1.0"
        return None


class Connection(socketserver.StreamRequestHandler):
    def handle(self):
        with suppress(ConnectionError):
            for line in self.rfile:
                if (reply := self.server.answer(line.decode().strip())) is not None:
                    with suppress(ConnectionError):  # commands that were sent before a hang-up still count
                        self.wfile.write(f"{reply}\n".encode())


if __name__ == "__main__":
    with Instrument() as instrument, suppress(KeyboardInterrupt):
        print(instrument.resource, flush=True)
        instrument.serve_forever()
