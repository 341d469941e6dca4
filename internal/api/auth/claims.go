package auth

import (
	"encoding/json"
	"fmt"
	"strings"

	"github.com/golang-jwt/jwt/v5"

	"github.com/tideline-feed/tideline/internal/records/validate"
)

// Claims are those of a viewer's token. The subject is the member.
type Claims struct {
	jwt.RegisteredClaims
	Grants
	// Viewer is their viewer data, as a JSON object.
	Viewer json.RawMessage `json:"viewer,omitempty"`
}

// Sign returns the claims as a token, unless a server would refuse them.
func (c *Claims) Sign(secret string) (string, error) {
	if _, err := c.viewer(); err != nil {
		return "", err
	}
	return jwt.NewWithClaims(jwt.SigningMethodHS256, c).SignedString([]byte(secret))
}

// viewer returns the viewer that the claims describe, or says which claim is not valid.
func (c *Claims) viewer() (*Viewer, error) {
	if err := checkSubject(c.Subject); err != nil {
		return nil, fmt.Errorf("the claim %w", err)
	}
	country, data, err := parseViewerData(c.Viewer)
	if err != nil {
		return nil, fmt.Errorf("the claim %w", err)
	}
	return &Viewer{Member: c.Subject, Country: country, Data: data, Expires: c.ExpiresAt.Time, grants: c.Grants}, nil
}

func checkSubject(subject string) error {
	if err := validate.CheckName("sub", subject); err != nil {
		return err
	}
	return validate.CheckMember(subject)
}

// parseViewerData splits the claim "viewer", which may be absent, into the country and the rest.
func parseViewerData(claim json.RawMessage) (country, data string, _ error) {
	if claim == nil {
		return "", "", nil
	}
	_, country, compact, err := validate.Viewer(claim)
	if err != nil {
		return "", "", err
	}
	if country != "" {
		country, err = validate.Country("viewer.country", country)
	}
	return country, string(compact), err
}

// A payload is a token's claims by name, not yet decoded.
//
// Decoding straight into [Claims] is tempting, and wrong twice. encoding/json matches names in any letter case, so
// an issuer's own claim "About" would be taken for our "about". And the parser decodes before it checks the
// signature, and reports a claim of the wrong type as a malformed token.
type payload struct {
	jwt.RegisteredClaims // It stays empty. The parser needs its methods.
	values               map[string]json.RawMessage
}

func (p *payload) UnmarshalJSON(data []byte) error { return json.Unmarshal(data, &p.values) }

// knownClaims are those that mean something here. A token may have any others.
var knownClaims = []struct {
	name  string
	want  string
	field func(*Claims) any
}{
	{"sub", "a string", func(c *Claims) any { return &c.Subject }},
	{"exp", "a Unix time in seconds", func(c *Claims) any { return &c.ExpiresAt }},
	{"nbf", "a Unix time in seconds", func(c *Claims) any { return &c.NotBefore }},
	{"iss", "a string", func(c *Claims) any { return &c.Issuer }},
	{"aud", "a string or an array of strings", func(c *Claims) any { return &c.Audience }},
	{"topics", "an array of strings", func(c *Claims) any { return &c.Topics }},
	{"publish", "an array of strings", func(c *Claims) any { return &c.Publish }},
	{"about", "an array of strings", func(c *Claims) any { return &c.About }},
	{"follow", "an array of strings", func(c *Claims) any { return &c.Follow }},
	{"viewer", "an object", func(c *Claims) any { return &c.Viewer }},
}

func (p *payload) decode() (*Claims, error) {
	claims := new(Claims)
	for _, known := range knownClaims {
		value, present := p.values[known.name]
		if !present {
			continue
		}
		if err := json.Unmarshal(value, known.field(claims)); err != nil {
			return nil, fmt.Errorf("the claim %s must be %s, and is %.60s", known.name, known.want, value)
		}
	}
	return claims, nil
}

// lookalikes calls visit with each claim that has the name of an absent one of ours, in another letter case.
func (p *payload) lookalikes(visit func(name, ours string)) {
	for name := range p.values {
		for _, known := range knownClaims {
			if strings.EqualFold(name, known.name) && p.values[known.name] == nil {
				visit(name, known.name)
			}
		}
	}
}
