WITH own AS (SELECT oid, nspname FROM pg_namespace WHERE nspname !~ '^pg_' AND nspname <> 'information_schema'),
relations AS (SELECT c.*, c.oid::regclass::text AS name FROM pg_class c JOIN own ON own.oid = relnamespace)
SELECT 'schema', nspname::text, '' FROM own
UNION ALL SELECT 'extension', extname, '' FROM pg_extension
UNION ALL SELECT 'table', name, CASE WHEN relrowsecurity THEN 'with row security' END FROM relations WHERE relkind IN ('r', 'p', 'f')
UNION ALL SELECT 'sequence', name, '' FROM relations WHERE relkind = 'S'
UNION ALL SELECT 'view', name, pg_get_viewdef(oid) FROM relations WHERE relkind IN ('v', 'm')
UNION ALL SELECT 'index', name, pg_get_indexdef(oid) FROM relations WHERE relkind IN ('i', 'I')
UNION ALL SELECT 'column', name || '.' || attname,
    concat_ws(' ', format_type(atttypid, atttypmod), CASE WHEN attnotnull THEN 'not null' END,
              'default ' || pg_get_expr(adbin, adrelid), CASE WHEN attidentity <> '' THEN 'identity' END)
    FROM relations JOIN pg_attribute ON attrelid = relations.oid AND attnum > 0 AND NOT attisdropped
    LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum WHERE relkind IN ('r', 'p', 'f', 'c')
UNION ALL SELECT 'constraint', conrelid::regclass || '.' || conname, pg_get_constraintdef(c.oid)
    FROM pg_constraint c JOIN own ON own.oid = connamespace WHERE contype <> 'n'
UNION ALL SELECT 'trigger', tgname, pg_get_triggerdef(oid) FROM pg_trigger WHERE NOT tgisinternal
UNION ALL SELECT 'policy', tablename || '.' || policyname, concat_ws(' ', cmd, qual, with_check) FROM pg_policies
UNION ALL SELECT 'routine', p.oid::regprocedure::text, CASE WHEN prokind <> 'a' THEN md5(pg_get_functiondef(p.oid)) END
    FROM pg_proc p JOIN own ON own.oid = pronamespace
UNION ALL SELECT 'type', t.oid::regtype::text,
    (SELECT string_agg(enumlabel, ', ' ORDER BY enumsortorder) FROM pg_enum WHERE enumtypid = t.oid)
    FROM pg_type t JOIN own ON own.oid = typnamespace WHERE typtype IN ('e', 'd', 'r')
