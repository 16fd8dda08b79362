// This program writes the quota of the README's example, through a client that a test generates beside it.
// Its arguments are the address of an admin port, and a token.
package main

import (
	"context"
	"fmt"
	"log"
	"net/http"
	"os"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func want(status int, answer *http.Response, body []byte) {
	if answer.StatusCode != status {
		log.Fatalf("%s: got %d %s, want %d", answer.Request.URL, answer.StatusCode, body, status)
	}
}

func main() {
	ctx := context.Background()
	client, err := NewClientWithResponses(os.Args[1], WithRequestEditorFn(func(_ context.Context, request *http.Request) error {
		request.Header.Set("X-Vault-Token", os.Args[2])
		return nil
	}))
	check(err)
	quota := WriteRateLimitQuotaJSONRequestBody{Path: new("open/"), Interval: new(Duration)}
	check(quota.Rate.FromAmount0(100))
	check(quota.Interval.FromDuration1("24h"))

	tried, err := client.WriteRateLimitQuotaWithResponse(ctx, "hundred", &WriteRateLimitQuotaParams{DryRun: new(true)}, quota)
	check(err)
	want(http.StatusOK, tried.HTTPResponse, tried.Body)
	fmt.Print((*tried.JSON200.Data.Changes)[0].Diff)

	ifAbsent := &WriteRateLimitQuotaParams{IfNoneMatch: new("*")}
	written, err := client.WriteRateLimitQuotaWithResponse(ctx, "hundred", ifAbsent, quota)
	check(err)
	want(http.StatusNoContent, written.HTTPResponse, written.Body)

	listed, err := client.ListRateLimitQuotasWithResponse(ctx, &ListRateLimitQuotasParams{List: "true", Limit: new(1)})
	check(err)
	want(http.StatusOK, listed.HTTPResponse, listed.Body)
	read, err := client.ReadRateLimitQuotaWithResponse(ctx, (*listed.JSON200.Data.Keys)[0], nil)
	check(err)
	want(http.StatusOK, read.HTTPResponse, read.Body)
	stored := read.JSON200.Data
	fmt.Printf("%s: %v in %v s on %s\n", *stored.Name, stored.Rate, *stored.Interval, *stored.Path)

	again, err := client.WriteRateLimitQuotaWithResponse(ctx, "hundred", ifAbsent, quota)
	check(err)
	fmt.Println("a second creation:", again.StatusCode(), *again.JSONDefault.Errors)
}
