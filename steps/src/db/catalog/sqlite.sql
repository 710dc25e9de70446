-- A table's own text changes with each rebuild, so tables are described by their parts.
SELECT type, name, CASE WHEN type <> 'table' THEN replace(sql, '"', '') END FROM sqlite_schema WHERE name NOT LIKE 'sqlite\_%' ESCAPE '\';
SELECT 'column', t.name || '.' || c.name, upper(c.type), iif(c."notnull", 'not null', ''), 'default ' || c.dflt_value, iif(c.pk, 'primary key', '')
    FROM sqlite_schema t, pragma_table_xinfo(t.name) c WHERE t.type = 'table' AND t.name NOT LIKE 'sqlite\_%' ESCAPE '\';
SELECT 'unique', t.name, (SELECT group_concat(name) FROM pragma_index_info(i.name))
    FROM sqlite_schema t, pragma_index_list(t.name) i WHERE t.type = 'table' AND i.origin = 'u';
SELECT 'foreign key', t.name || '.' || k."from", k."table", k.on_update, k.on_delete
    FROM sqlite_schema t, pragma_foreign_key_list(t.name) k WHERE t.type = 'table'
