"""Study files, and what the command line does with them and with their stores."""
