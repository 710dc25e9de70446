mod models;
mod rollouts;
