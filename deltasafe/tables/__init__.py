"""Tables in and out, and estimates from scans."""
