DROP VIEW IF EXISTS front_page;
CREATE VIEW front_page AS SELECT guest || ': ' || message AS line FROM entries ORDER BY id DESC;
