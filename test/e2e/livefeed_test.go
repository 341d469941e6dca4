package e2e

import (
	"fmt"
	"net/http"
	"testing"

	"github.com/tideline-feed/tideline/client"
)

func TestAViewersStreamsShareTheWorkOfALiveFeed(t *testing.T) {
	s := shared(t)
	const streams = 20
	s.follow("sharing:viewer", repeat(300, func(i int) string { return fmt.Sprint("sharing:", i) })...)
	var listeners []*listener
	for range streams {
		listeners = append(listeners, s.listen(topics("feed:sharing:viewer")))
	}
	inGermany := listenWith(t, withCountry(s.Client(), "DE"), topics("feed:sharing:viewer"))
	post := func(actor, id, countries string) (notice string) {
		s.post("activities", fmt.Sprintf(`{"actor":"sharing:%s","id":%q,"countries":[%s]}`, actor, id, countries))
		return fmt.Sprintf(`feed:sharing:viewer {"id":%q`, id)
	}

	before := s.relationLookups()
	s.follow("sharing:viewer", "sharing:new")
	inGermany.expect(post("new", "german", `"DE"`))
	notice := post("new", "everywhere", "")
	for _, l := range append(listeners, inGermany) {
		l.expect(notice)
	}
	if n := s.relationLookups() - before; n >= streams/2 {
		t.Errorf("one follow made %d streams read the relations %v times", streams, n)
	}

	t.Log("The feed goes on when streams leave, and a new stream has the latest relations at once.")
	for _, l := range listeners[1:] {
		l.close()
	}
	s.call(http.StatusNoContent, "DELETE", "/v1/connections/"+inGermany.connection+"/topics/feed:sharing:viewer", "")
	s.call(http.StatusOK, "PUT", "/v1/mutes/sharing:viewer/sharing:7?wait=true", "")
	late := s.listen(topics("feed:sharing:viewer"))
	post("7", "muted", "")
	notice = post("299", "last", "")
	listeners[0].expect(notice)
	late.expect(notice)
}

// withCountry returns a client whose requests all name a country.
func withCountry(c *client.Client, country string) *client.Client {
	c.HTTP = checkedClient(countryTransport(country))
	return c
}

type countryTransport string

func (country countryTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	r = r.Clone(r.Context())
	r.URL.RawQuery += "&country=" + string(country)
	return http.DefaultTransport.RoundTrip(r)
}
