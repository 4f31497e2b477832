"""All that exists only to open or repeat the runs of an earlier release."""
