package fastlane

import (
	"crypto/sha256"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"strconv"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/testutil"
)

// play does what the request's Step fields say.
func play(w http.ResponseWriter, r *http.Request) {
	for _, step := range r.Header["Step"] {
		verb, rest, _ := strings.Cut(step, " ")
		number, _ := strconv.Atoi(rest)
		switch name, value, _ := strings.Cut(rest, "="); verb {
		case "add":
			w.Header()[name] = append(w.Header()[name], strings.ReplaceAll(value, "~", "\r\n"))
		case "blank":
			w.Header()[name] = nil
		case "status":
			w.WriteHeader(number)
		case "write":
			_, _ = io.WriteString(w, strings.Repeat("0123456789", number)[:number])
		case "read":
			_, _ = io.Copy(io.Discard, r.Body)
		case "flush":
			w.(http.Flusher).Flush()
		}
	}
}

// transcript is all that a client can tell from playing steps, and whether its connection serves on.
func (f *front) transcript(method, body string, steps []string) string {
	w := f.dial()
	defer func() { _ = w.Close() }()
	fields := []string{"Content-Length: " + strconv.Itoa(len(body))}
	for _, step := range steps {
		fields = append(fields, "Step: "+step)
	}
	w.send(request(method+" /", fields...) + body)
	var text string
	for status := 0; status < http.StatusOK; {
		r, err := http.ReadResponse(w.reader, &http.Request{Method: method})
		testutil.Must(f.t, err)
		all, err := io.ReadAll(r.Body)
		status = r.StatusCode
		if r.Header.Get("Date") != "" && r.Header.Get("Date") != "mine" {
			r.Header.Set("Date", "now")
		}
		if err != nil {
			return text + fmt.Sprintln(r.Status, "cut short after", len(all))
		}
		text += fmt.Sprintf("%s %q %q close=%v %d bytes %.4x %q\n", r.Status, r.Header, r.TransferEncoding, r.Close, len(all), sha256.Sum256(all), r.Trailer)
	}
	_, _ = io.WriteString(w, request("GET /", "Step: status 299"))
	next, err := http.ReadResponse(w.reader, nil)
	return text + fmt.Sprint("serves on: ", err == nil && next.StatusCode == 299)
}

func TestResponsesAreThoseOfNetHTTP(t *testing.T) {
	plainAndSecure(t, func(t *testing.T, secure bool) {
		lane := startLane(t, secure, play)
		standard := startStandard(t, play)
		for _, script := range []string{
			"", "write 5", "write 2048", "write 2049", "write 1000;write 1000;write 1000", "write 100000;write 1", "flush", "write 1;flush;write 1",
			"add Content-Length=5;write 5", "add Content-Length=5", "add Content-Length=5;write 2", "add Content-Length=100000;write 50000;write 50000",
			"add Content-Length=5;add Content-Type=a/b;write 2;flush;write 3", "add Content-Length=2;write 5", "add Content-Length=0",
			"status 204", "status 204;write 5", "add Content-Length=5;status 204", "status 204;flush",
			"add Content-Length=5;add Content-Type=a/b;add Etag=1;status 304;write 5", "status 799", "status 404;status 200;add Late=1;write 5",
			"add Link=a;add Content-Length=5;status 103;status 102;write 5", "status 100;read;write 5",
			"add Trailer=A, b;write 5;add A=1;add B=2;add B=3;add C=4", "write 5;flush;add Trailer:A=1", "add Trailer:A=1;write 5",
			"add Trailer=A;add Content-Length=5;write 5;add A=1", "add Connection=close;write 5", "add Connection=close;flush;write 5",
			"blank Content-Type;blank Date;write 5", "add Date=mine;add Content-Encoding=gzip;write 5", "add A=1~Forged: 2~~;add Bad Name=1;add A=;write 5",
		} {
			for _, c := range [][2]string{{"GET", ""}, {"HEAD", ""}, {"POST", "hello"}, {"PUT", strings.Repeat("x", 20_000)}} {
				steps := strings.Split(script, ";")
				if got, want := lane.transcript(c[0], c[1], steps), standard.transcript(c[0], c[1], steps); !same(got, want) {
					t.Errorf("%s with %q gave\n%s\nbut net/http gives\n%s", c[0], script, got, want)
				}
			}
		}
	})
}

// same lets the lane announce a close that net/http springs on the client.
func same(got, want string) bool {
	return got == want || (strings.HasSuffix(want, "serves on: false") && got == strings.Replace(want, "close=false", "close=true", 1))
}

func TestAnyHandlerGivesTheResponseOfNetHTTP(t *testing.T) {
	t.Parallel()
	lane := startLane(t, false, play)
	standard := startStandard(t, play)
	repertoire := []string{
		"add A=1", "add Content-Type=a/b", "add Trailer=B", "add Connection=close", "blank Content-Type", "status 103", "status 204", "status 304",
		"status 500", "write 0", "write 7", "write 1500", "write 40000", "flush", "read",
	}
	random := rand.New(rand.NewPCG(1, 2))
	for range 300 {
		body := strings.Repeat("x", []int{0, 9, 9000}[random.IntN(3)])
		steps := make([]string, random.IntN(8))
		for i := range steps {
			steps[i] = repertoire[random.IntN(len(repertoire))]
		}
		if got, want := lane.transcript("POST", body, steps), standard.transcript("POST", body, steps); got != want {
			t.Fatalf("%q gave\n%s\nbut net/http gives\n%s", steps, got, want)
		}
	}
}
