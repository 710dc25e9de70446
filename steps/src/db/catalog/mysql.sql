SELECT 'table', table_name, engine, table_collation FROM information_schema.tables WHERE table_schema = DATABASE();
SELECT 'column', CONCAT(table_name, '.', column_name), column_type, IF(is_nullable = 'NO', 'not null', ''),
    CONCAT('default ', column_default), extra, collation_name
    FROM information_schema.columns WHERE table_schema = DATABASE();
SELECT 'index', CONCAT(table_name, '.', index_name), IF(non_unique, '', 'unique'), seq_in_index, column_name
    FROM information_schema.statistics WHERE table_schema = DATABASE();
SELECT 'constraint', CONCAT(table_name, '.', constraint_name), constraint_type
    FROM information_schema.table_constraints WHERE table_schema = DATABASE();
SELECT 'foreign key', CONCAT(table_name, '.', constraint_name), referenced_table_name, update_rule, delete_rule
    FROM information_schema.referential_constraints WHERE constraint_schema = DATABASE();
SELECT 'view', table_name, view_definition FROM information_schema.views WHERE table_schema = DATABASE();
SELECT 'trigger', trigger_name, action_timing, event_manipulation, event_object_table, action_statement
    FROM information_schema.triggers WHERE trigger_schema = DATABASE();
SELECT 'routine', routine_name, routine_definition FROM information_schema.routines WHERE routine_schema = DATABASE();
SELECT 'event', event_name, event_definition FROM information_schema.events WHERE event_schema = DATABASE()
