"""Everything that is read with GET: the pages for people, and the descriptions for programs."""
