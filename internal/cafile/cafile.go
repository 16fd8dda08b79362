// Package cafile reads the certificate authorities that a ca_file setting names.
// It takes PEM in any encoding that package textfile does.
package cafile

import (
	"crypto/x509"
	"fmt"
	"io"
	"os"

	"github.com/authd-proxy/authd/internal/textfile"
)

// Read returns the certificates in the file at path. Its errors name the file.
func Read(path string) (*x509.CertPool, error) {
	data, err := ReadBytes(path)
	if err != nil {
		return nil, err
	}
	return Parse(path, data)
}

// ReadBytes returns a file as it is stored, for a caller that must compare versions of it before it calls Parse.
func ReadBytes(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	data, err := io.ReadAll(io.LimitReader(file, textfile.MaxSize+1))
	if len(data) > textfile.MaxSize {
		return nil, fmt.Errorf("%s is larger than %d MiB", path, textfile.MaxSize>>20)
	}
	return data, err
}

// Parse is Read for contents that the caller already has. name is what an error calls them.
func Parse(name string, data []byte) (*x509.CertPool, error) {
	// PEM ignores what lies between its blocks, and some bundles have comments
	// there in a legacy code page. So data that does not decode is tried as it is.
	text, decodeErr := textfile.Decode(data)
	if decodeErr != nil {
		text = data
	}
	pool := x509.NewCertPool()
	switch {
	case pool.AppendCertsFromPEM(text):
		return pool, nil
	case decodeErr != nil:
		return nil, fmt.Errorf("%s holds no PEM certificate: %w", name, decodeErr)
	}
	return nil, fmt.Errorf("%s holds no PEM certificate", name)
}
