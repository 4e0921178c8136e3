"""The problem, the readings, the phases, the certificate and the consistency check. No I/O."""
