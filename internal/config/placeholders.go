package config

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"maps"
	"math/big"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/hashicorp/hcl/v2"

	"github.com/authd-proxy/authd/internal/schema"
)

// LoadWithPlaceholders is Load with a placeholder for each env() or file() that is missing.
// The result may be checked and planned, and must never be applied.
func LoadWithPlaceholders(patterns []string) (*Files, error) {
	return newPlaceholderLoader().load(patterns)
}

// ParseWithPlaceholders is the same for Parse.
func ParseWithPlaceholders(name string, text []byte) (*Files, error) {
	l := newPlaceholderLoader()
	l.add(name, text)
	return l.finish()
}

func newPlaceholderLoader() *loader {
	l := newLoader()
	l.placeholders = &placeholders{inputs: map[string]bool{}, values: map[*hcl.Range]*placeholder{}}
	return l
}

// placeholders stands schema.Keep in for missing inputs, which every secret field accepts.
// A field that refuses it gets each of otherPlaceholders in turn.
type placeholders struct {
	// inputs holds the calls that found nothing, such as env("TOKEN").
	inputs map[string]bool
	// used says that the expression that is being evaluated has such a call.
	used bool
	// values is keyed by schema.Value.At.
	values map[*hcl.Range]*placeholder
}

// placeholder is one value that was made from a missing input.
type placeholder struct {
	// text is the value with schema.Keep in it. It is set when the first replacement is tried.
	text  string
	tried int
}

// standIn returns what a call of the function gives in place of its missing input.
func (p *placeholders) standIn(function, argument string) string {
	p.inputs[function+"("+Quote(argument)+")"] = true
	p.used = true
	return schema.Keep
}

// note follows each evaluation of an expression. p may be nil.
func (p *placeholders) note(at *hcl.Range) {
	if p != nil && p.used {
		p.values[at] = &placeholder{}
		p.used = false
	}
}

// missingInputs may be called on nil.
func (p *placeholders) missingInputs() []string {
	if p == nil {
		return nil
	}
	return slices.Sorted(maps.Keys(p.inputs))
}

// fit runs check, and runs it again for as long as a placeholder in value is at fault and another can be tried. p may be nil.
func (p *placeholders) fit(value *schema.Value, check func() error) error {
	for {
		err := check()
		if err == nil || p == nil || !p.replaceFirst(partAt(value, schema.AsError(err).Path)) {
			return err
		}
	}
}

// replaceFirst moves the first placeholder in value on to its next text, and reports whether there was one.
func (p *placeholders) replaceFirst(value *schema.Value) bool {
	if held := p.values[value.At]; held != nil && value.Kind == schema.Text {
		if held.tried == 0 {
			held.text = value.Text
		}
		value.Text = held.text
		if others := otherPlaceholders(); held.tried < len(others) {
			value.Text = strings.ReplaceAll(held.text, schema.Keep, others[held.tried])
			held.tried++
		} else {
			delete(p.values, value.At)
		}
		return true
	}
	for i := range value.Items {
		if p.replaceFirst(&value.Items[i]) {
			return true
		}
	}
	for i := range value.Fields {
		if p.replaceFirst(&value.Fields[i].Value) {
			return true
		}
	}
	return false
}

// partAt returns the deepest part of value that path leads to.
func partAt(value *schema.Value, path []string) *schema.Value {
	if len(path) == 0 {
		return value
	}
	if i := slices.IndexFunc(value.Fields, func(f schema.Field) bool { return f.Name == path[0] }); i >= 0 {
		return partAt(&value.Fields[i].Value, path[1:])
	}
	if i, err := strconv.Atoi(path[0]); err == nil && i >= 0 && i < len(value.Items) {
		return partAt(&value.Items[i], path[1:])
	}
	return value
}

// otherPlaceholders has a text for each sort of field.
var otherPlaceholders = sync.OnceValue(func() []string {
	key := base64.StdEncoding.EncodeToString([]byte("a placeholder that has 32 bytes."))
	texts := []string{"1", "https://placeholder.invalid", "192.0.2.1", "192.0.2.1:1", "/placeholder", "2000-01-01T00:00:00Z", key}
	return append(append(texts, placeholderPEMs()...), "")
})

// placeholderPEMs returns a certificate, and a public key of each type. Making them cannot fail, and nothing trusts them.
func placeholderPEMs() []string {
	encode := func(kind string, der []byte) string {
		return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
	}
	private := ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))
	template := &x509.Certificate{SerialNumber: big.NewInt(1)}
	certificate, _ := x509.CreateCertificate(rand.Reader, template, template, private.Public(), private)
	texts := []string{encode("CERTIFICATE", certificate)}

	const rsaBits, rsaExponent = 2048, 65537
	keys := []crypto.PublicKey{&rsa.PublicKey{N: new(big.Int).SetBit(big.NewInt(1), rsaBits-1, 1), E: rsaExponent}, private.Public()}
	for _, curve := range []elliptic.Curve{elliptic.P256(), elliptic.P384(), elliptic.P521()} {
		key, _ := ecdsa.GenerateKey(curve, rand.Reader)
		keys = append(keys, key.Public())
	}
	for _, key := range keys {
		der, _ := x509.MarshalPKIXPublicKey(key)
		texts = append(texts, encode("PUBLIC KEY", der))
	}
	return texts
}
