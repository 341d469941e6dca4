package auth

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

// MinSecretLength is what RFC 7518 asks of a key for HS256.
const MinSecretLength = 32

// clockSkew is how far an issuer's clock may be ahead of ours, so that a token that it has just made is good.
const clockSkew = 15 * time.Second

// A verifier checks tokens against a shared secret, a published set of keys, or both. All requests share it.
type verifier struct {
	parser    *jwt.Parser
	validator *jwt.Validator
	secret    []byte
	published *jwks // Nil without --jwks.
	now       func() time.Time
	log       *slog.Logger
	// warned has the names of our claims whose lookalikes have been logged.
	warned sync.Map
}

func newVerifier(ctx context.Context, config *Config) (*verifier, error) {
	v := &verifier{secret: []byte(config.Secret), now: config.Now, log: config.Log}
	methods := []string{} // To the parser, nil would mean any method.
	if config.Secret != "" {
		methods = append(methods, "HS256", "HS384", "HS512")
	}
	if config.JWKS != "" {
		methods = append(methods, strings.Fields("RS256 RS384 RS512 PS256 PS384 PS512 ES256 ES384 ES512 EdDSA")...)
		published, err := followJWKS(ctx, config)
		if err != nil {
			return nil, err
		}
		v.published = published
	}
	v.parser = jwt.NewParser(jwt.WithValidMethods(methods), jwt.WithoutClaimsValidation())

	rules := []jwt.ParserOption{
		jwt.WithExpirationRequired(),
		jwt.WithTimeFunc(config.Now),
		jwt.WithLeeway(clockSkew),
		jwt.WithIssuer(config.Issuer),
	}
	if config.Audience != "" {
		rules = append(rules, jwt.WithAudience(config.Audience))
	}
	v.validator = jwt.NewValidator(rules...)
	return v, nil
}

// verify returns a token's viewer. An error that is [errUndecided] says nothing against the token.
func (v *verifier) verify(ctx context.Context, token string) (*Viewer, error) {
	signed, err := v.checkSignature(token)
	if errors.Is(err, errUnknownKey) {
		err = v.published.refresh(ctx, func() (err error) {
			signed, err = v.checkSignature(token)
			return err
		})
	}
	if err != nil {
		return nil, err
	}

	signed.lookalikes(v.warnOfLookalike)
	claims, err := signed.decode()
	if err != nil {
		return nil, err
	}
	if err := v.validator.Validate(claims); err != nil {
		return nil, err
	}
	// The validator's leeway covers exp too, but a token must not be good for longer than its issuer said.
	if !v.now().Before(claims.ExpiresAt.Time) {
		return nil, jwt.ErrTokenExpired
	}
	return claims.viewer()
}

// checkSignature returns the payload of a token that one of the known keys has signed. It fetches nothing.
func (v *verifier) checkSignature(token string) (*payload, error) {
	var (
		signed  payload
		keyErr  error
		guessed bool // The token names no key, so each published one is tried.
	)
	_, err := v.parser.ParseWithClaims(token, &signed, func(t *jwt.Token) (any, error) {
		if _, shared := t.Method.(*jwt.SigningMethodHMAC); shared {
			return v.secret, nil
		}
		id, _ := t.Header["kid"].(string)
		guessed = id == ""
		var keys jwt.VerificationKeySet
		keys, keyErr = v.published.find(id, t.Method.Alg())
		return keys, keyErr
	})
	switch {
	case err == nil:
		return &signed, nil
	case keyErr != nil:
		return nil, keyErr
	case guessed:
		return nil, errUnknownKey
	case errors.Is(err, jwt.ErrTokenMalformed):
		return nil, errors.New("it is neither one of this node's API keys nor a JWT")
	default:
		return nil, err
	}
}

func (v *verifier) warnOfLookalike(name, ours string) {
	if _, warned := v.warned.LoadOrStore(ours, true); !warned {
		v.log.Warn("a token has a claim that is ignored, since the names of claims are case-sensitive",
			"claim", name, "similar_to", ours)
	}
}
