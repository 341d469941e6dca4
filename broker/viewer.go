package broker

import (
	"cmp"
	"net/url"
	"strings"

	"github.com/tideline-feed/tideline/internal/api/auth"
	"github.com/tideline-feed/tideline/internal/feed/query"
	"github.com/tideline-feed/tideline/internal/records/validate"
)

// parseViewer reads the parameter viewer, which is an id or a JSON object, and
// country, which stands for that object's member of the same name.
func parseViewer(values url.Values) (viewer query.Viewer, err error) {
	text := values.Get("viewer")
	country := values.Get("country")
	viewer.ID = text
	if strings.HasPrefix(text, "{") {
		id, ownCountry, data, err := validate.Viewer([]byte(text))
		if err != nil {
			return query.Viewer{}, err
		}
		viewer.ID = id
		viewer.Data = string(data)
		country = cmp.Or(country, ownCountry)
	}
	if country != "" {
		viewer.Country, err = validate.Country("country", country)
		if err != nil {
			return query.Viewer{}, err
		}
	}
	if viewer.ID == "" {
		return viewer, nil
	}
	return viewer, validate.CheckName("viewer", viewer.ID)
}

// applyToken makes a request with a viewer's token read as that token says, and in no other way. The token is nil for
// a request with an API key, which may say who reads.
func (req *request) applyToken(token *auth.Viewer) error {
	if token == nil {
		return nil
	}
	asked := req.query.Viewer
	if asked.Country != "" || asked.Data != "" || req.query.Affinity != nil {
		return auth.Forbid("viewer", "viewer: a viewer can't choose their own data, country or affinity")
	}
	if err := token.CheckSelf("viewer", cmp.Or(asked.ID, token.Member)); err != nil {
		return err
	}
	req.query.Viewer = query.Viewer{ID: token.Member, Country: token.Country, Data: token.Data}
	return nil
}
