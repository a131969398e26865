"""What users hold and call: systems, certificates, results, `prove` and `verify`."""
