//! The grammar of formulas.
//!
//! ```text
//! sum     = product { ("+" | "-") product }
//! product = signed { ("*" | "/") signed }
//! signed  = ("+" | "-") signed | atom [ "^" signed ]
//! atom    = number | name | name "(" sum [ "," sum ] ")" | "(" sum ")"
//! ```

use super::tape::{Binary, Node, Tape, Unary};
use crate::base::error::{nearest, quoted};

/// The parser recurses, so nesting is bounded.
const DEEPEST: usize = 100;
/// Bytes. A regression on all the parameters that a model may have takes a third of it.
const LONGEST: usize = 100_000;

const UNARY: [(&str, Unary); 14] = [
    ("sin", Unary::Sin),
    ("cos", Unary::Cos),
    ("tan", Unary::Tan),
    ("asin", Unary::Asin),
    ("acos", Unary::Acos),
    ("atan", Unary::Atan),
    ("sinh", Unary::Sinh),
    ("cosh", Unary::Cosh),
    ("tanh", Unary::Tanh),
    ("sqrt", Unary::Sqrt),
    ("exp", Unary::Exp),
    ("ln", Unary::Ln),
    ("log10", Unary::Log10),
    ("abs", Unary::Abs),
];
const BINARY: [(&str, Binary); 2] = [("atan2", Binary::Atan2), ("hypot", Binary::Hypot)];

pub(super) fn is_name(text: &str) -> bool {
    text.starts_with(|c: char| c.is_alphabetic() || c == '_') && text.chars().all(is_in_name)
}

fn is_in_name(c: char) -> bool {
    c.is_alphanumeric() || c == '_'
}

/// Says what a name stands for.
pub(super) type Resolve<'a> = dyn FnMut(&str) -> Result<Node, String> + 'a;

pub(super) fn parse(text: &str, resolve: &mut Resolve<'_>) -> Result<Tape, String> {
    if text.len() > LONGEST {
        return Err(format!("a formula has at most {LONGEST} bytes"));
    }
    let mut parser = Parser { rest: text, tape: Tape::default(), resolve, depth: 0 };
    parser.sum()?;
    if parser.rest.trim().is_empty() { Ok(parser.tape) } else { Err(parser.expected("an operator")) }
}

struct Parser<'a, 'r> {
    rest: &'a str,
    tape: Tape,
    resolve: &'a mut Resolve<'r>,
    depth: usize,
}

/// Each rule returns the index of its node on the tape.
impl Parser<'_, '_> {
    fn eat(&mut self, token: &str) -> bool {
        self.rest = self.rest.trim_start();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn expect(&mut self, token: &str) -> Result<(), String> {
        if self.eat(token) { Ok(()) } else { Err(self.expected(&quoted(token))) }
    }

    fn expected(&self, what: &str) -> String {
        match self.rest.trim() {
            "" => format!("expected {what} at the end"),
            rest => format!("expected {what} at {}", quoted(rest)),
        }
    }

    fn chain(
        &mut self,
        operators: [(&str, Binary); 2],
        operand: fn(&mut Self) -> Result<usize, String>,
    ) -> Result<usize, String> {
        let mut left = operand(self)?;
        while let Some(&(_, operator)) = operators.iter().find(|(token, _)| self.eat(token)) {
            let right = operand(self)?;
            left = self.tape.push(Node::Binary(operator, left, right));
        }
        Ok(left)
    }

    fn sum(&mut self) -> Result<usize, String> {
        self.chain([("+", Binary::Add), ("-", Binary::Subtract)], Self::product)
    }

    fn product(&mut self) -> Result<usize, String> {
        self.chain([("*", Binary::Multiply), ("/", Binary::Divide)], Self::signed)
    }

    fn signed(&mut self) -> Result<usize, String> {
        self.depth += 1;
        if self.depth > DEEPEST {
            return Err(format!("it is nested more than {DEEPEST} deep"));
        }
        let node = if self.eat("+") {
            self.signed()?
        } else if self.eat("-") {
            let operand = self.signed()?;
            self.tape.push(Node::Unary(Unary::Negate, operand))
        } else {
            let base = self.atom()?;
            if self.eat("^") || self.eat("**") {
                let exponent = self.signed()?;
                self.tape.push(Node::Binary(Binary::Power, base, exponent))
            } else {
                base
            }
        };
        self.depth -= 1;
        Ok(node)
    }

    fn atom(&mut self) -> Result<usize, String> {
        if self.eat("(") {
            let inner = self.sum()?;
            return self.expect(")").map(|()| inner);
        }
        let (name, rest) = self.rest.split_at(self.rest.find(|c| !is_in_name(c)).unwrap_or(self.rest.len()));
        let node = if is_name(name) {
            self.rest = rest;
            match name {
                _ if self.eat("(") => self.call(name)?,
                "pi" => Node::Constant(std::f64::consts::PI),
                _ => (self.resolve)(name)?,
            }
        } else {
            let (number, length) = (fast_float2::parse_partial::<f64, _>(self.rest).ok())
                .filter(|(number, _)| number.is_finite())
                .ok_or_else(|| self.expected("a number, a name or \"(\""))?;
            self.rest = &self.rest[length..];
            Node::Constant(number)
        };
        Ok(self.tape.push(node))
    }

    fn call(&mut self, name: &str) -> Result<Node, String> {
        let node = if let Some(&(_, function)) = UNARY.iter().find(|known| known.0 == name) {
            Node::Unary(function, self.sum()?)
        } else if let Some(&(_, function)) = BINARY.iter().find(|known| known.0 == name) {
            let first = self.sum()?;
            self.expect(",")?;
            Node::Binary(function, first, self.sum()?)
        } else {
            let known = UNARY.iter().map(|known| known.0).chain(BINARY.iter().map(|known| known.0));
            let hint = quoted(nearest(name, known).unwrap_or_default());
            let hint = if name == "log" { "\"ln\" or \"log10\"" } else { &hint };
            return Err(format!("there is no function {}; the nearest is {hint}", quoted(name)));
        };
        self.expect(")").map(|()| node)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tape(text: &str) -> Result<Tape, String> {
        parse(text, &mut |name| Ok(Node::Parameter(usize::from(name == "y"), 1.0)))
    }

    #[test]
    fn powers_bind_tightest_and_to_the_right() {
        for (text, value) in [
            ("-x^2", -9.0),
            ("2^x^2", 512.0),
            ("2^-1", 0.5),
            ("8/x/2*3", 4.0),
            ("1-x-1", -3.0),
            ("x**2*.5e1", 45.0),
        ] {
            assert_eq!(tape(text).unwrap().evaluate(&[3.0], None).0, value, "{text}");
        }
    }

    #[test]
    fn derivatives_match_central_differences() {
        let unary = UNARY.iter().map(|(name, _)| format!("{name}(x * y)"));
        for text in
            unary.chain(["atan2(x, y)", "hypot(x, y)", "x^y", "(-x)^3 / y", "x - y + x"].map(String::from))
        {
            let tape = tape(&text).unwrap();
            for (i, derivative) in tape.evaluate(&[0.3, 1.7], None).1 {
                let at = |step: f64| {
                    tape.evaluate(&[0.3 + step * f64::from(i == 0), 1.7 + step * f64::from(i == 1)], None).0
                };
                assert!((derivative - (at(1e-6) - at(-1e-6)) / 2e-6).abs() < 1e-8, "{text}");
            }
        }
    }

    #[test]
    fn linearity_is_seen_in_the_structure() {
        for (text, linear) in
            [("2*x - y/3 + sin(2)", true), ("x*y", false), ("1/x", false), ("abs(x)", false)]
        {
            assert_eq!(tape(text).unwrap().is_linear(), linear, "{text}");
        }
    }

    #[test]
    fn mistakes_are_named() {
        let deep = "(".repeat(100_000);
        for (text, said) in [
            ("2 x", "operator"),
            ("(x", "\")\""),
            ("sinn(x)", "\"sin\""),
            ("x +", "at the end"),
            (&deep, "deep"),
        ] {
            assert!(tape(text).unwrap_err().contains(said), "{text}");
        }
    }
}
