"""Every step rule, and their one loop. Nothing here knows seismology."""
