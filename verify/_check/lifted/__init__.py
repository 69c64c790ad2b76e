"""The lifted method's certificate, its conditions and its region."""
