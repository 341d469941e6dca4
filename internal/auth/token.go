package auth

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/MicahParks/keyfunc/v3"
	"github.com/golang-jwt/jwt/v5"
	"golang.org/x/time/rate"

	"github.com/tideline-feed/tideline/internal/input"
)

// MinSecretLength is what RFC 7518 asks of a key for HS256.
const MinSecretLength = 32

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

func (c *Claims) viewer() (*Viewer, error) {
	v := &Viewer{Member: c.Subject, Expires: c.ExpiresAt.Time, grants: c.Grants}
	err := cmp.Or(input.CheckName("sub", c.Subject), input.CheckMember(c.Subject))
	if err == nil && c.Viewer != nil {
		var data []byte
		_, v.Country, data, err = input.Viewer(c.Viewer)
		v.Data = string(data)
	}
	if err == nil && v.Country != "" {
		v.Country, err = input.Country("viewer.country", v.Country)
	}
	return v, err
}

// A verifier checks tokens against a shared secret, a published set of keys, or both.
type verifier struct {
	parser    *jwt.Parser
	secret    []byte
	published keyfunc.Keyfunc
}

func newVerifier(ctx context.Context, config *Config) (_ *verifier, err error) {
	v, methods := &verifier{secret: []byte(config.Secret)}, []string{} // To the parser, nil would mean any method.
	if config.Secret != "" {
		methods = append(methods, "HS256", "HS384", "HS512")
	}
	if config.JWKS != "" {
		methods = append(methods, strings.Fields("RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA")...)
		v.published, err = keyfunc.NewDefaultOverrideCtx(ctx, []string{config.JWKS}, keyfunc.Override{
			Client: &http.Client{Transport: config.Transport}, HTTPTimeout: 10 * time.Second, RefreshInterval: 10 * time.Minute,
			// An unknown key may be a new one, but tokens that make keys up must not flood the issuer.
			RefreshUnknownKID: rate.NewLimiter(rate.Every(10*time.Second), 2), RateLimitWaitMax: 2 * time.Second,
			RefreshErrorHandlerFunc: func(string) func(context.Context, error) {
				return func(_ context.Context, err error) { config.Log.Warn("could not fetch --jwks", "err", err) }
			},
		})
	}
	options := []jwt.ParserOption{jwt.WithValidMethods(methods), jwt.WithExpirationRequired(), jwt.WithTimeFunc(config.Now), jwt.WithIssuer(config.Issuer)}
	if config.Audience != "" {
		options = append(options, jwt.WithAudience(config.Audience))
	}
	v.parser = jwt.NewParser(options...)
	return v, err
}

func (v *verifier) verify(ctx context.Context, token string) (*Viewer, error) {
	var claims Claims
	_, err := v.parser.ParseWithClaims(token, &claims, func(t *jwt.Token) (any, error) {
		if _, shared := t.Method.(*jwt.SigningMethodHMAC); shared {
			return v.secret, nil
		}
		return v.published.KeyfuncCtx(ctx)(t)
	})
	switch {
	case errors.Is(err, jwt.ErrTokenMalformed):
		return nil, errors.New("it is neither one of this node's API keys nor a JWT")
	case errors.Is(err, jwt.ErrTokenUnverifiable):
		return nil, errors.New("the key that signed the token is not known")
	case err != nil:
		return nil, err
	}
	return claims.viewer()
}
