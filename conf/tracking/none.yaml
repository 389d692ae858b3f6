# The run folder is the only record.
