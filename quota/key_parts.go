package quota

import "github.com/authd-proxy/authd/internal/keypart"

// keyOfParts is namedKeyFor for a quota that groups ByParts.
func (d *Definition) keyOfParts(r *Request) (key Key, name string, byAddress bool) {
	if len(d.KeyParts) == 1 {
		part := &d.KeyParts[0]
		if value := r.valueOf(d, part); value != "" {
			key, name = namedKey(d, value)
			return key, name, false
		}
		return d.keyWithout(part, r), "", part.OrAddress
	}
	// A usual key is built on the stack.
	var scratch [256]byte
	text := scratch[:0]
	for i := range d.KeyParts {
		if i > 0 {
			text = append(text, keypart.Separator...)
		}
		part := &d.KeyParts[i]
		if value := r.valueOf(d, part); value != "" {
			text = part.Append(text, value)
		} else {
			text = d.keyWithout(part, r).appendTo(text)
			byAddress = byAddress || part.OrAddress
		}
	}
	key, name = namedKey(d, text)
	return key, name, byAddress
}

// keyWithout returns what stands for a part that r has no value for.
func (d *Definition) keyWithout(part *keypart.Part, r *Request) Key {
	if part.OrAddress {
		return addressKey(r.Address, d.IPv6Prefix)
	}
	return Key{}
}

// valueOf returns "" if r has no value for a part of the quota d.
func (r *Request) valueOf(d *Definition, part *keypart.Part) string {
	switch part.Kind {
	case keypart.Address, keypart.Nothing:
		return ""
	case keypart.EntityThenAddress, keypart.EntityThenNothing:
		return r.Entity
	case keypart.Namespace:
		return part.Levels(r.namespaceFor(d))
	case keypart.Header:
		return r.Values.Header(part.Name)
	case keypart.Claim:
		return r.Values.Claim(part.Name)
	}
	if values, ok := r.Values.(keypart.Values); ok {
		return values.KeyPart(part)
	}
	return ""
}
