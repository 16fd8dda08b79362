// Package metricstest scrapes a whole node, and checks the result against the
// manual, the alert rules and the dashboard.
package metricstest
