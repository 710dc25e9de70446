//! Schedules, with the meaning that crontab gives them.
//!
//! The `cron` crate finds matching times on a calendar. It wants seconds, counts Sunday as 1, joins
//! the two day fields with AND and has its own view of daylight saving, so it is given plain lists
//! and a calendar without zones, and the rest is decided here.

use std::collections::BTreeSet;
use std::str::FromStr;

use chrono::{DateTime, LocalResult, NaiveDateTime, TimeDelta, TimeZone};
use chrono_tz::Tz;

use crate::names::Unusable;
use crate::text::wording::{closest, shortened};
use crate::time::Timestamp;

/// No zone's clocks have jumped further at once.
const LONGEST_JUMP: TimeDelta = TimeDelta::hours(25);

const SHORTHANDS: [(&str, &str); 7] = [
    ("@hourly", "0 * * * *"),
    ("@daily", "0 0 * * *"),
    ("@midnight", "0 0 * * *"),
    ("@weekly", "0 0 * * 0"),
    ("@monthly", "0 0 1 * *"),
    ("@yearly", "0 0 1 1 *"),
    ("@annually", "0 0 1 1 *"),
];

struct Field {
    what: &'static str,
    first: u32,
    last: u32,
    /// From `first` on.
    names: &'static [&'static str],
}

const FIELDS: [Field; 5] = [
    Field { what: "minute", first: 0, last: 59, names: &[] },
    Field { what: "hour", first: 0, last: 23, names: &[] },
    Field { what: "day of the month", first: 1, last: 31, names: &[] },
    Field {
        what: "month",
        first: 1,
        last: 12,
        names: &["jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec"],
    },
    Field { what: "weekday", first: 0, last: 7, names: &["sun", "mon", "tue", "wed", "thu", "fri", "sat"] },
];

impl Field {
    fn number(&self, text: &str) -> Option<u32> {
        let named =
            (self.first..).zip(self.names).find(|(_, name)| text.eq_ignore_ascii_case(name)).map(|(number, _)| number);
        named.or(text.parse().ok()).filter(|number| (self.first..=self.last).contains(number))
    }

    fn item(&self, text: &str) -> Option<impl Iterator<Item = u32> + use<>> {
        let (range, step) = text.split_once('/').map_or((text, None), |(range, step)| (range, Some(step)));
        let (from, to) = match range.split_once('-') {
            _ if range == "*" => (self.first, self.last),
            // `fri-sun` ends on the Sunday that is 7.
            Some((from, to)) if to.eq_ignore_ascii_case("sun") && self.last == 7 => (self.number(from)?, 7),
            Some((from, to)) => (self.number(from)?, self.number(to)?),
            None => self.number(range).map(|only| (only, if step.is_some() { self.last } else { only }))?,
        };
        let step = step.map_or(Some(1), |step| step.parse().ok()).filter(|step| *step > 0)?;
        (from <= to).then(|| (from..=to).step_by(step))
    }

    fn values(&self, text: &str) -> Result<BTreeSet<u32>, Unusable> {
        let items: Option<Vec<_>> = text.split(',').map(|item| self.item(item)).collect();
        items.map(|items| items.into_iter().flatten().collect()).ok_or_else(|| Unusable {
            problem: format!("`{}` is not a valid {}", shortened(text), self.what),
            help: format!("give numbers from {} to {}, as in `*`, `1,3`, `1-5` or `*/2`", self.first, self.last),
        })
    }
}

#[derive(Debug, Clone)]
pub struct Schedule {
    /// A time that any of them has is a slot.
    calendars: Vec<cron::Schedule>,
    zone: Tz,
    /// Neither its minute nor its hour starts with `*`. Such a job runs once on a day whose clocks change.
    is_fixed_time: bool,
}

pub fn zone(name: &str) -> Result<Tz, Unusable> {
    name.parse().map_err(|_| {
        let meant = closest(name, &chrono_tz::TZ_VARIANTS.map(Tz::name));
        let help =
            meant.map_or("give an IANA name such as `Europe/London`".into(), |name| format!("did you mean `{name}`?"));
        Unusable { problem: format!("`{}` is not a time zone", shortened(name)), help }
    })
}

impl Schedule {
    pub fn new(expression: &str, zone_name: &str) -> Result<Self, Unusable> {
        let unusable = |problem: &str, help: &str| Unusable {
            problem: format!("`{}` {problem}", shortened(expression)),
            help: help.into(),
        };
        let spelt_out = SHORTHANDS
            .iter()
            .find(|(short, _)| expression.trim().eq_ignore_ascii_case(short))
            .map_or(expression, |it| it.1);
        let Ok(texts) = <[&str; 5]>::try_from(spelt_out.split_whitespace().collect::<Vec<_>>()) else {
            return Err(unusable(
                "does not have five fields",
                "write minute, hour, day, month and weekday, as in `0 2 * * 1-5`, or `@daily`",
            ));
        };
        let mut values =
            FIELDS.iter().zip(texts).map(|(field, text)| field.values(text)).collect::<Result<Vec<_>, _>>()?;
        values[4] = values[4].iter().map(|weekday| weekday % 7 + 1).collect();
        let lists: Vec<String> =
            values.iter().map(|set| set.iter().map(u32::to_string).collect::<Vec<_>>().join(",")).collect();

        let is_starred = |field: usize| texts[field].starts_with('*');
        let days = lists[2].as_str();
        let weekdays = lists[4].as_str();
        let day_fields =
            if is_starred(2) || is_starred(4) { vec![(days, weekdays)] } else { vec![(days, "*"), ("*", weekdays)] };
        let calendar = |(days, weekdays)| {
            cron::Schedule::from_str(&format!("0 {} {} {days} {} {weekdays}", lists[0], lists[1], lists[3]))
        };
        let calendars = day_fields.into_iter().map(calendar).collect::<Result<_, _>>();
        let calendars = calendars.map_err(|error| unusable("cannot be used", &error.to_string()))?;

        let schedule = Self { calendars, zone: zone(zone_name)?, is_fixed_time: !is_starred(0) && !is_starred(1) };
        schedule
            .next_after(Timestamp(0))
            .map(|_| schedule.clone())
            .ok_or_else(|| unusable("never comes", "check the day against the month"))
    }

    /// The instants at which the job runs for a time on the wall clock.
    fn instants(&self, wall: NaiveDateTime) -> Vec<DateTime<Tz>> {
        match self.zone.from_local_datetime(&wall) {
            LocalResult::Single(only) => vec![only],
            LocalResult::Ambiguous(first, _) if self.is_fixed_time => vec![first],
            LocalResult::Ambiguous(first, second) => vec![first, second],
            // The clocks jump over it, so it runs as soon as they have.
            LocalResult::None if self.is_fixed_time => {
                let mut later = (1..=LONGEST_JUMP.num_minutes()).map(|minutes| wall + TimeDelta::minutes(minutes));
                later.find_map(|wall| self.zone.from_local_datetime(&wall).earliest()).into_iter().collect()
            }
            LocalResult::None => Vec::new(),
        }
    }

    pub fn next_after(&self, time: Timestamp) -> Option<Timestamp> {
        let after = DateTime::from_timestamp_millis(time.0)?;
        let wall_clock = |at: DateTime<chrono::Utc>| at.with_timezone(&self.zone).naive_local();
        // If the clocks are about to go back, earlier wall times come again.
        let start = wall_clock(after).min(wall_clock(after + LONGEST_JUMP) - LONGEST_JUMP) - TimeDelta::minutes(1);
        let mut best: Option<DateTime<Tz>> = None;
        for calendar in &self.calendars {
            for wall in calendar.after(&start.and_utc()) {
                let instants = self.instants(wall.naive_utc());
                best = instants.iter().copied().filter(|at| *at > after).chain(best).min();
                // First instants only grow, so no later wall time can do better.
                if instants.first().zip(best).is_some_and(|(first, best)| *first >= best) {
                    break;
                }
            }
        }
        best.map(|at| Timestamp(at.timestamp_millis()))
    }

    pub fn upcoming(&self, after: Timestamp) -> impl Iterator<Item = Timestamp> {
        std::iter::successors(self.next_after(after), |last| self.next_after(*last))
    }

    /// `Mon 2026-12-21 02:00 GMT`
    pub fn on_the_wall(&self, time: Timestamp) -> String {
        let at = DateTime::from_timestamp_millis(time.0).unwrap_or_default();
        at.with_timezone(&self.zone).format("%a %Y-%m-%d %H:%M %Z").to_string()
    }
}
