//! How a step's script is started.

use crate::harness::{Server, assert_has};

#[test]
fn a_shebang_chooses_the_interpreter_and_a_shell_stops_at_the_first_failure() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    server.add(
        r##"
stages:
  bash: { run: "#!/bin/bash\nif [[ 1 == 1 ]]; then exit 3; fi" }
  stops: { run: "#!/usr/bin/env bash\nfalse\ntrue" }
  options: { run: "#!/bin/bash -u -o pipefail\nfalse | true" }
  python: { run: "#!/usr/bin/env python3\nimport sys\nsys.exit(4)" }
  missing: { run: "#!/no/such/shell\ntrue" }
  features: { steps: [{ features: { command: "#!/bin/bash\n[[ 1 == 1 ]] && echo in $((2 ** 3)) bits" } }] }
  list: { run: ["#!/bin/bash", "if [[ 1 == 1 ]]; then exit 1; fi"] }
  comment: { run: "#! Keep this short\ntrue" }"##,
    );
    server.cli("trigger shop").success();
    assert_eq!(server.outcome("shop/1"), "failed failed failed failed failed failed failed passed = failed");
    assert_eq!(server.reason("shop/1", "bash"), "`if [[ 1 == 1 ]]; then exit 3; fi` exited with code 3");
    assert_has(&server.reason("shop/1", "python"), "exited with code 4");
    assert_has(&server.log("shop/1", "missing"), "/no/such/shell: not found");
    assert_has(&server.log("shop/1", "features"), "in 8 bits");
}

#[test]
fn outputs_that_no_process_can_be_given_are_an_error_once() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    // The kernel takes at most 6 MiB, however large the stack may be.
    server.add(&format!(
        r#"
stages:
  make:
    matrix: {{ N: {:?} }}
    run: for half in A B; do printf "$half$N=%0110000d\n" 0; done > "$PIPELINE_OUTPUT"
  use: {{ needs: make, retries: 2, run: 'true' }}"#,
        Vec::from_iter(1..=30)
    ));
    server.cli("trigger shop --wait").exits(1);
    let stage = server.stage("shop/1", "use");
    assert_eq!((stage.status.as_str(), stage.attempt), ("errored", 1));
    assert_has(&stage.reason.unwrap(), "with the outputs of earlier stages, come to 6.3 MiB");
}
