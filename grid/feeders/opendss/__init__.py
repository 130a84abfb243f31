"""OpenDSS circuits: run the script, reduce the solved circuit to a balanced one, and compare."""
