use crate::harness::{ADMIN_TOKEN, Repository, Sandbox, Server, assert_has, assert_lacks};

const RUBY_STEPS: &str = "Given(/^it works$/) { }\nGiven(/^it breaks$/) { raise \"broken #{ENV['TOKEN']}\" }\n";
const PYTHON_STEPS: &str =
    "from behave import given\ngiven('it works')(lambda c: None)\ngiven('it breaks')(lambda c: 1 / 0)\n";

fn feature(step: &str) -> String {
    format!("Feature: Shop\n  Scenario: First\n    Given it works\n  Scenario: Second\n    Given {step}\n")
}

#[test]
fn only_scenarios_that_ran_and_passed_make_it_pass_with_either_tool() {
    for (steps_file, steps) in [("step_definitions/steps.rb", RUBY_STEPS), ("steps/steps.py", PYTHON_STEPS)] {
        let sandbox = Sandbox::new();
        sandbox.write(&format!("tests/{steps_file}"), steps);
        let run = |text: &str, more: &[&str]| {
            sandbox.write("tests/shop.feature", text);
            sandbox.run(sandbox.pipeline(&["features", "tests", "--junit", "kept"]).args(more))
        };
        run(&feature("it works"), &[]).success();
        assert_has(&sandbox.shell("cat kept/*.xml"), "name=\"Second\"");
        assert_has(&run(&feature("it breaks"), &[]).exits(1).stderr, "error: the scenario `Second` failed");
        assert_has(&run(&feature("nobody wrote this"), &[]).exits(1).stderr, "error: a step is undefined");
        assert_has(&run("Feature: Empty\n", &[]).exits(1).stderr, "error: no scenario was run");
        assert_has(
            &run(&feature("it works"), &["--", "--tags", "@none"]).exits(1).stderr,
            "error: no scenario was run",
        );
    }
}

#[test]
fn a_given_command_is_held_to_the_same_rules() {
    let sandbox = Sandbox::new();
    sandbox.write("features/step_definitions/steps.rb", RUBY_STEPS);
    let run = |step: &str, command: &str| {
        sandbox.write("features/shop.feature", feature(step));
        sandbox.run(&mut sandbox.pipeline(&["features", "--command", command]))
    };
    run("it works", "cucumber").success();
    assert_has(&run("nobody wrote this", "cucumber").exits(1).stderr, "error: a step is undefined");
    assert_has(&run("it breaks", "cucumber | cat").exits(1).stderr, "error: a scenario failed");
    assert_has(&run("it works", "cucumber --dry-run").exits(1).stderr, "error: no scenario was run");
    assert_has(&run("nobody wrote this", "cucumber --color").exits(1).stderr, "error: a step is undefined");
    assert_has(&run("nobody wrote this", "cucumber -f junit -o $PIPELINE_JUNIT").exits(1).stderr, "was skipped");
    assert_has(&run("it works", "true").exits(1).stderr, "no scenario was seen to run");
    run("it works", r#"echo '<testsuite><testcase name="a"/></testsuite>' > "$PIPELINE_JUNIT/a.xml""#).success();
    assert_has(&run("it works", r#"echo '<testsuite' > "$PIPELINE_JUNIT/a.xml""#).exits(1).stderr, "cannot read a.xml");
}

#[test]
fn a_failed_stage_keeps_its_junit_xml_with_secrets_masked() {
    let server = Server::start();
    let _runner = server.runner("one", &[]);
    Repository::new(&server, "shop")
        .push(&[("features/shop.feature", &feature("it breaks")), ("features/step_definitions/s.rb", RUBY_STEPS)]);
    server.add("source: shop.git\nstages: { test: { secrets: TOKEN, steps: [{ features: {} }] } }");
    server
        .run_with_input(&mut server.client(&["secret", "set", "TOKEN", "--pipeline", "shop"]), "s3cret<&>value")
        .success();
    server.cli("trigger shop --wait").exits(1);
    assert_eq!(server.reason("shop/1", "test"), "the scenario `Second` failed");

    server.cli("artifact get shop/1 test~junit --out got").success();
    assert_has(&server.shell("cat got/*.xml"), "broken ***");
    let page = server.request("GET", "/pipelines/shop/runs/1/stages/test").token(ADMIN_TOKEN).send().text;
    assert_has(&page, "1 passed, 1 failed, 0 skipped");
    assert_has(&page, "/artifacts/test~junit?attempt=1");
    assert_lacks(&page, "s3cret");
    assert!(!server.stores("s3cret"));
}

#[test]
fn features_in_a_sub_folder_get_the_steps_above_them_with_either_tool() {
    for (steps_file, steps) in [
        ("features/step_definitions/steps.rb", RUBY_STEPS),
        ("features/steps.rb", RUBY_STEPS),
        ("features/steps/steps.py", PYTHON_STEPS),
    ] {
        let sandbox = Sandbox::new();
        sandbox.write(&format!("app/{steps_file}"), steps);
        sandbox.write("app/features/smoke/deep/shop.feature", feature("it works"));
        sandbox.write("app/features/slow/shop.feature", feature("it breaks"));
        for path in ["app/features/smoke", "app/features/smoke/deep/shop.feature"] {
            sandbox.run(&mut sandbox.pipeline(&["features", path])).success();
        }
    }
}
