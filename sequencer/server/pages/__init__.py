"""Everything that is read with GET: the pages for people, and the descriptions for programs.

`/tenant`, `/numbers`, `/search` and `/audit` take `tenant`. The list of numbers also takes
`series`, `period` and `status`, and the audit `series`, `period`, `value`, `since` and `until`. CSV
files are UTF-8 with a byte order mark, and a cell that would run as a formula gets an apostrophe.

The list of numbers does not wait for the report. Until a tenant's history is read, the rows of a
gap have the status "unchecked", since only the report knows whether it is missing or imported.
"""
