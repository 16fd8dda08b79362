// Package e2e holds the tests that start real authd processes.
package e2e
