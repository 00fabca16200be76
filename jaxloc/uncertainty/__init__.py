"""All about one located event: planes, profiles, regions, minima and co-location."""
