package password

import (
	"strings"
	"testing"
)

// cryptHashes are of "tea at 5". OpenSSL and the system's crypt(3) made them.
var cryptHashes = []string{
	"$1$s4lt$jElLamfshtFVjnryh3W2x.",
	"$apr1$s4lt$EaInUZ5bgYDpljbnFOeh9/",
	"$5$s4lt$gF5IwVmiaRvfvrOd1NSeym6YHzpd.kVP7xYIvdqb/N6",
	"$6$s4lt$dNWTYVdkA.QX8Cue6mcXgDAIf6slJKBAzxWNCprw8ss5siJ0jPyU97AltoyZtUxZnX8DjO.xgySIuFM0aJL1V1",
	"$5$rounds=1000$ab$0lRqGI/7jqraIyeogtOJ3TVVt7BK0Uqk74Pjx1nLfw7",
	"$6$rounds=5000$ab$Hk3Z18XkI2NPuxQBozyUYuE6r353W8LJd2qPYhQ1h7MzD4Agps8BMcPnLO9Q925OTyxZGUjVWF2l.ykCNAEWH/",
	"$6$rounds=1200$0123456789abcdef$DOHqiMF0.xTIPVz5EkolZx1R0WYDv9Z9TZe4D1lD9qiZ/pVkn.EVnwWVxq18c94TG.FoHWXGzCFQ934gJtMz51",
	"$2y$04$abcdefghijklmnopqrstuuZvHqv7V0utVug4t2Hq465Ulzr64MP1e",
}

func TestHashesOfOtherTools(t *testing.T) {
	for _, hash := range cryptHashes {
		if err := Check(hash); err != nil || !Verify(hash, "tea at 5") {
			t.Errorf("%s refuses its password: %v", hash, err)
		}
		for _, wrong := range []string{"", "tea at 6", hash, strings.Repeat("x", 8000)} {
			if Verify(hash, wrong) {
				t.Errorf("%s accepts %.20q", hash, wrong)
			}
		}
	}
}

func TestInvalidCryptHashes(t *testing.T) {
	sum := "$" + strings.Repeat("a", 43)
	for hash, want := range map[string]string{
		"$1$":                          "malformed",
		"$apr1$salt$short":             "malformed",
		"$6$salt" + sum:                "malformed",
		"$5$rounds=1000" + sum:         "malformed",
		"$5$rounds=999$s" + sum:        "rounds",
		"$5$rounds=999999999$s" + sum:  "rounds",
		"{SHA}qUqP5cyxm6YcTAhz05Hph5g": "not a bcrypt",
		"rl0uE2W5nYwPs":                "not a bcrypt",
	} {
		if err := Check(hash); err == nil || !strings.Contains(err.Error(), want) || Verify(hash, "") {
			t.Errorf("%s gave %v, want %q", hash, err, want)
		}
	}
}

func FuzzCryptHash(f *testing.F) {
	for _, hash := range cryptHashes {
		f.Add(hash)
	}
	f.Fuzz(func(t *testing.T, hash string) {
		if cryptSchemeOf(hash) != nil && Verify(hash, "a password that no seed has") {
			t.Errorf("%q accepts another password", hash)
		}
	})
}

func FuzzACheckedHashIsAffordable(f *testing.F) {
	f.Add("$argon2id$v=19$m=8,t=1,p=1$c2FsdHNhbHQ$" + strings.Repeat("A", 43))
	f.Add("$2y$04$" + strings.Repeat(".", 53))
	f.Fuzz(func(t *testing.T, hash string) {
		if Check(hash) != nil {
			return
		}
		h, err := parseArgon2id(hash)
		if err == nil && (h.memoryKiB > maxMemoryKiB || h.passes > maxPasses) {
			t.Errorf("%q passes the check", hash)
		}
		cheap := (err == nil && h.memoryKiB <= 64) || strings.HasPrefix(hash, "$2y$04$")
		if cheap && Verify(hash, "a password that no seed has") {
			t.Errorf("%q accepts another password", hash)
		}
	})
}
