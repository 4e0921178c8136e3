"""Ways to choose among certified settings. They may be clever, and wrong: the certificate has the last word."""
