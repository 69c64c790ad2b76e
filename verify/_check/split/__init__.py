"""The split method's certificate and its region. Its conditions are tested in `cells`."""
