package httpheader

import (
	"bufio"
	"net/http"
	"reflect"
	"strings"
)

// impliedNoCache is the very string that net/http puts in the Cache-Control that it adds.
var impliedNoCache = func() string {
	response, err := http.ReadResponse(bufio.NewReader(strings.NewReader("HTTP/1.1 204 \r\nPragma: no-cache\r\n\r\n")), nil)
	if err != nil {
		panic(err) // the text is a constant
	}
	_ = response.Body.Close()
	return response.Header.Get("Cache-Control")
}()

// RemoveImpliedCacheControl undoes what net/http does to an HTTP/1 message with "Pragma: no-cache" and no
// Cache-Control: it adds one. Call it on a header that net/http has just parsed.
//
// net/http has no setting for this and keeps no raw head. But the value that it adds is a constant, while a
// value that it parses is a new string, so the address of the bytes tells them apart.
func RemoveImpliedCacheControl(header http.Header) {
	values := header["Cache-Control"]
	if len(values) == 1 && values[0] == impliedNoCache && reflect.ValueOf(values[0]).Pointer() == reflect.ValueOf(impliedNoCache).Pointer() {
		delete(header, "Cache-Control")
	}
}
