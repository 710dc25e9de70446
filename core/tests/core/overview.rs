//! The layout of a DAG, and the figures of the insights.

use std::time::Duration;

use pipeline_core::charts::insights::{Delivery, Dora, Percentiles};
use pipeline_core::charts::layout::{Layout, Node};
use pipeline_core::run::Status;
use pipeline_core::time::Timestamp;

fn node(from: Vec<usize>) -> Node {
    Node { width: 100, height: 40, lead: 0, from }
}

#[test]
fn no_edge_passes_through_a_box_and_no_boxes_overlap() {
    let mut random = fastrand::Rng::with_seed(1);
    for count in 1..=100 {
        let random_node = |at: usize| {
            let mut from: Vec<usize> = (0..random.usize(..4).min(at)).map(|_| random.usize(..at)).collect();
            from.sort_unstable();
            from.dedup();
            Node { width: random.i32(60..300), lead: random.i32(0..3) * 30, ..node(from) }
        };
        let Layout { places, edges, width, height } = Layout::of(&(0..count).map(random_node).collect::<Vec<_>>(), 6);
        let touched = |(left, top): (i32, i32), (right, bottom): (i32, i32)| {
            places
                .iter()
                .filter(|it| it.x < right && left < it.x + it.width && it.y <= bottom && top <= it.y + it.height)
                .count()
        };
        for it in &places {
            assert!(it.x >= 0 && it.y >= 0 && it.x + it.width <= width && it.y + it.height <= height);
            assert_eq!(touched((it.x, it.y), (it.x + it.width, it.y + it.height)), 1);
        }
        // A curve stays within the rectangle of its ends.
        for pair in edges.iter().flat_map(|edge| edge.points.windows(2)) {
            let [(left, from), (right, to)] = [pair[0], pair[1]];
            assert!(left <= right && touched((left, from.min(to)), (right, from.max(to))) == 0, "among {count}");
        }
    }
}

#[test]
fn chains_that_are_declared_crosswise_are_drawn_level() {
    let nodes = [vec![], vec![], vec![], vec![2], vec![0], vec![1], vec![5], vec![3], vec![4]].map(node);
    let Layout { places, edges, .. } = Layout::of(&nodes, 16);
    assert!(edges.len() == 6 && edges.iter().all(|edge| places[edge.from].y == places[edge.to].y));
}

#[test]
fn the_figures_follow_their_definitions() {
    assert_eq!(
        (Percentiles::of((1..=100).rev()), Percentiles::of([])),
        (Some(Percentiles { median: 50, p95: 95 }), None)
    );
    let passed = Status::Passed;
    let failed = Status::Failed;
    let all = [(passed, false, 0), (failed, false, 10), (passed, false, 40), (passed, false, 100), (passed, true, 150)];
    let all = all.map(|(status, is_rollback, at)| Delivery {
        pipeline: "shop".into(),
        finished_at: Timestamp(at),
        lead_time: Some(at as u64),
        status,
        is_rollback,
    });
    let dora = Dora::of("live", &all, Duration::from_secs(14 * 24 * 3600));
    assert_eq!(
        (dora.per_week, dora.lead_time, dora.change_failure_rate, dora.time_to_restore),
        (1.5, Some(40), Some(50.0), Some(30))
    );
}
