# Builds and tests this project. `pipeline run .pipeline.yml --to lint` is the quick part.
name: pipeline
budget: 45m

templates:
  cargo:
    reuse:
      paths: [Cargo.toml, Cargo.lock, .cargo/, cli/, core/, docker/, fuzz/, runner/, server/, steps/, store/,
              topology/, migrations/, static/, templates/]
    cache: { paths: target/, key: Cargo.lock }
    env: { CARGO_INCREMENTAL: 0 }

stages:
  format:
    reuse: { paths: ["**/*.rs", rustfmt.toml] }
    run: cargo fmt --all --check
  lint:
    extends: cargo
    needs: [format]
    run: cargo clippy --locked --workspace --all-targets -- -D warnings
  test:
    needs: [lint]
    reuse: true
    run: scripts/test
  build:
    extends: cargo
    needs: [lint]
    cache: { paths: target/release/, key: Cargo.lock }
    run: cargo build --locked --release && mkdir dist && cp target/release/pipeline dist/
    artifacts: { binary: dist/pipeline }
  smoke:
    needs: [build, test]
    inputs: [binary]
    run: dist/pipeline run pipelines/monorepo/pipeline.yml --no-reuse
