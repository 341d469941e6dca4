package entry

import (
	"testing"

	"github.com/tideline-feed/tideline/schemas"
)

func TestAnEntryHasTheVisibilityOfItsActivity(t *testing.T) {
	cases := map[schemas.Visibility]Visibility{"": Public, "unheard of": Private}
	for visibility, name := range Visibilities {
		cases[name] = Visibility(visibility)
	}
	for name, want := range cases {
		encoded := NewEntry(&schemas.Activity{Visibility: name})
		if got := encoded.Fields().Visibility; got != want {
			t.Errorf("%q is stored as %d, want %d", name, got, want)
		}
	}
}

func TestAnEntryWithAnUnknownVisibilityIsRefused(t *testing.T) {
	public := NewEntry(&schemas.Activity{Visibility: schemas.Public})
	damaged := []byte(NewEntry(&schemas.Activity{Visibility: schemas.Private}))
	for i := range damaged {
		if damaged[i] != public[i] {
			damaged[i] = 2 * visibilityCount // A zigzag varint.
		}
	}
	if Entry(damaged).Check() == nil {
		t.Error("the entry passes its check")
	}
	if _, err := DecodeBlob(string(damaged), 1); err == nil {
		t.Error("a blob of the entry is decoded")
	}
}
