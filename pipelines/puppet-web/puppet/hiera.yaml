version: 5
defaults:
  datadir: data
  data_hash: yaml_data
hierarchy:
  - name: By node
    path: "nodes/%{trusted.certname}.yaml"
  - name: By role
    path: "roles/%{trusted.extensions.pp_role}.yaml"
  - name: Common
    path: common.yaml
