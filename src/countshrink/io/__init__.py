"""Files out: tables, maps and workbooks. And saved fits, both ways."""
