# @package amplifier
filter_hz: null  # NUMBER: the low-pass filter's -3 dB point (default: from the file, or else fitted)
series_mohm: null  # NUMBER: the series resistance that compensation leaves (default: from the file or a test pulse, or else fitted)
membrane_pf: null  # NUMBER: the cell's capacitance (default: likewise)
max_lag_ms: 0.5  # the most lag that the unknown parts of the rig may be given together
