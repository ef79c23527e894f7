"""The command line. Heavy modules are imported inside the commands, so that help and errors are quick."""
