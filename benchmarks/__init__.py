"""All contenders in one run, on one broker and one database: `make bench`."""
