"""Tables: from lines of text to columns, and from columns to sweeps."""
