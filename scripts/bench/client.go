//go:build linux

package main

import (
	"io"
	"net/http"
	"strconv"
	"strings"
	"time"
)

var client = &http.Client{Timeout: time.Minute, Transport: &http.Transport{}}

// call returns the status 0, and the error's text, if there was no answer.
func call(method, url, token, body string) (status int, answer string) {
	r, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return 0, err.Error()
	}
	r.Header.Set("Authorization", "Bearer "+token)
	response, err := client.Do(r)
	if err != nil {
		return 0, err.Error()
	}
	defer func() { _ = response.Body.Close() }()
	data, err := io.ReadAll(response.Body)
	if err != nil {
		return 0, err.Error()
	}
	return response.StatusCode, string(data)
}

func statusOf(address, path, token string) int {
	status, _ := call(http.MethodGet, "http://"+address+path, token, "")
	return status
}

// numberAfter reads the figure on the line that starts with label.
func numberAfter(text, label string) float64 {
	_, rest, _ := strings.Cut("\n"+text, "\n"+label)
	line, _, _ := strings.Cut(rest, "\n")
	words := strings.Fields(line)
	if len(words) == 0 {
		failf("found no %q in %.200q", label, text)
	}
	return must(strconv.ParseFloat(words[0], 64))
}
