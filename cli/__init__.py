"""The mico-os command. It only parses and prints."""
