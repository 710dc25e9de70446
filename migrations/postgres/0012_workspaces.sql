-- JSON: which entries of the artifact were hard links. Pins and breaks also gain fields in their JSON.
ALTER TABLE uploads ADD COLUMN hard_links TEXT;
