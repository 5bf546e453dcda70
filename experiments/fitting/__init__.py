"""The scripts that fit the tables which the package ships."""
