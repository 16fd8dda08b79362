package auth

import (
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"

	"github.com/authd-proxy/authd/internal/persistent"
	"github.com/authd-proxy/authd/internal/policy"
	"github.com/authd-proxy/authd/internal/schema"
)

// indexesOf prints all that a Directory has indexed. Users are printed by address, which tells their versions apart.
func indexesOf(d *Directory) string {
	var text strings.Builder
	for i, index := range []persistent.Map[*account]{d.accounts, d.byToken, d.byHeaderValue, d.bySubject} {
		for key, a := range index.All() {
			fmt.Fprintf(&text, "%d %x %p %s\n", i, key, a.user, a.caller.TokenName)
		}
	}
	for login, sharing := range d.byLogin.All() {
		for _, a := range sharing.Items() {
			fmt.Fprintf(&text, "login %s %p\n", login, a.user)
		}
	}
	for key, password := range d.decoys.All() {
		fmt.Fprintf(&text, "decoy %x %s\n", key, password.hash)
	}
	return text.String()
}

// randomUser draws from so few credentials that they often move between users.
func randomUser(random *rand.Rand) *policy.User {
	one := func(prefix string) string { return fmt.Sprint(prefix, random.IntN(6)) }
	user := &policy.User{Name: one("user"), Disabled: random.IntN(5) == 0, Username: []string{"", "shared"}[random.IntN(2)]}
	for range 2 {
		switch random.IntN(5) {
		case 0:
			user.Tokens = []policy.Token{policy.HashToken(one("token"))}
		case 1:
			user.NamedTokens = []policy.NamedToken{{Name: one("name"), SHA256: policy.TokenHash(policy.HashToken(one("token")))}}
		case 2:
			user.HeaderValues = []policy.Token{policy.HashToken(one("value"))}
		case 3:
			user.MTLS = &policy.Subject{CommonName: one("host")}
		default:
			user.PasswordHash = schema.Secret(one("hash"))
		}
	}
	return user
}

func TestADirectoryThatFollowsWritesEqualsOneBuiltFromNothing(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	passwords := NewPasswords()
	d := NewDirectory(policy.NewState(), passwords, nil)
	accepted := 0
	for step := range 500 {
		changes := []policy.Change{policy.Put(randomUser(random)), policy.Put(randomUser(random))}
		if random.IntN(3) == 0 {
			changes[0] = policy.Delete(changes[0].Ref)
		}
		state, result := d.state.Apply(policy.Command{Changes: changes})
		if result.Err == nil {
			accepted++
		}
		before := indexesOf(d)
		next := NewDirectory(state, passwords, d)
		if got, want := indexesOf(next), indexesOf(NewDirectory(state, passwords, nil)); got != want {
			t.Fatalf("after step %d the directory has\n%s\nand one built from nothing has\n%s", step, got, want)
		}
		if indexesOf(d) != before {
			t.Fatalf("step %d changed the earlier directory", step)
		}
		d = next
	}
	if accepted < 100 {
		t.Errorf("only %d writes were accepted, which proves little", accepted)
	}
}
