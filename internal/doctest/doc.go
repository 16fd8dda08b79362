// Package doctest holds the tests that keep the manual and the examples true.
package doctest
