package importer

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/google/go-cmp/cmp"

	"github.com/tideline-feed/tideline/client"
	"github.com/tideline-feed/tideline/internal/records/kinds"
)

func loadDry(t *testing.T, kind, text string) (*Importer, error) {
	refused := func(place string, reason error) { t.Log(place, reason) }
	im := &Importer{Kind: kindNamed(t, kind), Now: time.Now, Refused: refused}
	return im, im.Load(t.Context(), "file", strings.NewReader(text))
}

// loadInto imports a file into a server that has only the given handler, and returns the rows that were refused.
func loadInto(t *testing.T, handler http.HandlerFunc, kind, text string) (refusals []string, _ error) {
	server := httptest.NewServer(handler)
	defer server.Close()
	im := &Importer{
		Client:  &client.Client{URL: server.URL},
		Kind:    kindNamed(t, kind),
		Now:     time.Now,
		Refused: func(place string, reason error) { refusals = append(refusals, fmt.Sprint(place, ": ", reason)) },
	}
	err := im.Load(t.Context(), "file", strings.NewReader(text))
	return refusals, err
}

func TestEveryKindIsPostedToItsRoute(t *testing.T) {
	expect := func(kind, text, route string) {
		var got []string
		handler := func(w http.ResponseWriter, r *http.Request) {
			var records []map[string]any
			err := json.NewDecoder(r.Body).Decode(&records)
			got = append(got, fmt.Sprintf("%s %s with %d records, %v", r.Method, r.URL.Path, len(records), err))
			fmt.Fprint(w, "{}")
		}
		if refusals, err := loadInto(t, handler, kind, text); err != nil || refusals != nil {
			t.Errorf("%s: got %q, %v", kind, refusals, err)
		}
		if diff := cmp.Diff([]string{route + " with 1 records, <nil>"}, got); diff != "" {
			t.Errorf("%s (-want +got):\n%s", kind, diff)
		}
	}
	for _, kind := range kinds.All() {
		expect(string(kind), kind.Describe().Example, kind.Route())
	}
	expect(Presence, "member,hidden\nann,yes", "POST /v1/heartbeats")
}

func TestARowThatTheServerRefusesIsListedByItsLine(t *testing.T) {
	refuseSecond := func(w http.ResponseWriter, _ *http.Request) {
		w.WriteHeader(http.StatusBadRequest)
		fmt.Fprint(w, `{"detail":"refused","errors":[{"index":1,"detail":"not today"}]}`)
	}
	got, err := loadInto(t, refuseSecond, follows, "follower,entity\na,b\nc,\n\ne,f\n")
	want := []string{"file line 3: entity: is required", "file line 5: not today"}
	if diff := cmp.Diff(want, got); diff != "" || err != nil {
		t.Errorf("got %v, and (-want +got):\n%s", err, diff)
	}
}

func TestAPageFromSomeOtherServerIsNoReceipt(t *testing.T) {
	page := func(w http.ResponseWriter, _ *http.Request) { fmt.Fprint(w, "<html>") }
	if _, err := loadInto(t, page, follows, "follower,entity\na,b\n"); err == nil {
		t.Error("the import has succeeded")
	}
}

func TestAnEmptyFileOfAnyKindHasNoRows(t *testing.T) {
	for _, kind := range KindNames() {
		for _, text := range []string{"", "\n", " \r\n\r\n", "\uFEFF", "\xff\xfe", zipped(""), "[]"} {
			if im, err := loadDry(t, kind, text); err != nil || im.Counts != (Counts{}) {
				t.Errorf("%s %q: got %+v, %v", kind, text, im.Counts, err)
			}
		}
		whole := zipped(`{"actor":"ann"}`)
		if _, err := loadDry(t, kind, whole[:10]); err == nil {
			t.Errorf("%s: a file that is cut short before its first row was taken for an empty one", kind)
		}
	}
}

func TestUTF8IsKnownWhereverItsSampleEnds(t *testing.T) {
	for padding := range 3 {
		text := `{"actor":"語","text":"` + strings.Repeat("x", sniffBytes-100+padding) + `"}` + "\n" +
			`{"actor":"ann","text":"` + strings.Repeat("語", 100) + `"}`
		im, err := loadDry(t, activities, text)
		if err != nil || im.Counts != (Counts{Read: 2}) || im.Reports[0].GuessedEncoding() {
			t.Errorf("with %d bytes of padding: got %+v, %v", padding, im.Counts, err)
		}
	}
}
